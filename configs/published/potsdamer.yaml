# A real car among tall buildings, from raw satellite ranges and its odometry. It needs pseudorange.py beside it.
#
# Source: github.com/TUC-ProAut/libRSF at d54801a; the smartLoc data of TU Chemnitz, CC BY-SA 4.0.
task: graph
inputs:
  origin: [52.5, 13.37, 0]
  tables:
    odometry: {path: datasets/smartLoc/Berlin_Potsdamer_Platz_Input.txt, record: odom3, columns: {t: 2, speed: 3, yaw_rate: 8}}
    satellites:
      path: datasets/smartLoc/Berlin_Potsdamer_Platz_Input.txt
      record: pseudorange3
      columns: {t: 2, measured: 3, variance: 4, x: 5, y: 6, z: 7, system: 9}
      frame: ecef
reference: {path: datasets/smartLoc/Berlin_Potsdamer_Platz_GT.txt, record: point3, columns: {t: 2, x: 3, y: 4, z: 5}, frame: ecef}
methods:
  graph:
    variables:
      pose: {kind: pose3, at: odometry}
      clock: {kind: scalar, at: pose}
      drift: {kind: scalar, at: pose}
      system: {kind: scalar, each: satellites.system, held: [1]}    # GLONASS against GPS
    factors:
      wheels: {uses: odometry, data: odometry, sigma: [0.05 m/s, 2 mrad/s]}
      oscillator: {uses: constant_velocity, join: {pose: clock, velocity: drift}, sigma: 0.1}
      pseudorange: {function: pseudorange.py, data: satellites, mixture: 4}
