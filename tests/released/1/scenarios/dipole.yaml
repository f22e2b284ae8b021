task: dipole
title: dipole
mode: offline
simulate:
  seed: 0
  sensors: 4
  side: 40 m
  reads: total
  rate: 4 Hz
  passes: 1
  moment: 400 A*m^2
  speed: 6 m/s
  noise: 1 nT
  bursts: 25 nT
  lost: 0.04
  dead: 0
  field: {intensity: 53000 nT, inclination: 53.0, declination: -7.3, lat: null, lon: null, date: null}
inputs:
  sensors:
    path: simulated:sensors.csv
    columns: {}
    units: {}
    time_offset: 0 s
    gps_time: false
  field: {intensity: 53000 nT, inclination: 53.0, declination: -7.3, lat: null, lon: null, date: null}
  readings:
    path: simulated:readings.csv
    columns: {}
    units: {}
    time_offset: 0 s
    gps_time: false
reference:
  path: simulated:truth.csv
  columns: {}
  units: {}
  time_offset: 0 s
  gps_time: false
methods:
  graph:
    uses: graph
    mode: offline
    factors:
      dipole:
        weight: 1.0
        loss: {kind: huber, scale: 5.0, anneal_from: null}
      dipole_background:
        weight: 1.0
        loss: {kind: huber, scale: 3.0, anneal_from: null}
      dipole_offset:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 100 nT
      dipole_offset_walk:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.03 nT/sqrt(s)
      dipole_drift:
        weight: 1.0
        loss: {kind: huber, scale: 3.0, anneal_from: null}
        sigma: 0.5 nT/sqrt(s)
      dipole_gain:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.01
      dipole_motion:
        weight: 1.0
        loss: {kind: huber, scale: 3.0, anneal_from: null}
        sigma: 4.0
      dipole_bounds:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      dipole_mode:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        calm: 0.08
        lively: 1.0
      dipole_mode_switch:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        dwell: 3.0
      dipole_manoeuvre:
        weight: 1.0
        loss: {kind: huber, scale: 3.0, anneal_from: null}
      dipole_moment_walk:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.25
      dipole_magnet:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        sigma: 0.005
      dipole_body:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        moment: 1.0
        lever: 0.15
      dipole_extent:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        proportions: 0.4
        unevenness: 0.1
      dipole_magnetisation:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      dipole_wheels:
        weight: 1.0
        loss: {kind: huber, scale: 3.0, anneal_from: null}
        sigma: 0.005
      dipole_heading:
        weight: 1.0
        loss: {kind: huber, scale: 3.0, anneal_from: null}
        sigma: 0.2 deg
      dipole_steering:
        weight: 1.0
        loss: {kind: cauchy, scale: 1.0, anneal_from: null}
        sigma: 0.5
      dipole_throttle:
        weight: 1.0
        loss: {kind: cauchy, scale: 1.0, anneal_from: null}
        sigma: 0.5
    solver: {max_iterations: 50, tolerance: 0.0001}
  centroid:
    uses: centroid
    options: {threshold: 10 nT, alarms: 4, sensors: 4, wavelet_levels: null}
  tfm:
    uses: tfm
    options: {threshold: 10 nT, alarms: 4, sensors: 4, wavelet_levels: null}
  gs-pso:
    uses: gs-pso
    options: {threshold: 10 nT, alarms: 4, sensors: 4, wavelet_levels: null, box: 0.117, widening: 1.0, relative: 0.0,
      particles: 40, iterations: 60}
  gs-pso-kalman:
    uses: gs-pso-kalman
    options: {threshold: 10 nT, alarms: 4, sensors: 4, wavelet_levels: null, box: 0.117, widening: 1.0, relative: 0.0,
      particles: 40, iterations: 60, fix_sigma: 0.3, acceleration: 10 m/s^2}
  gs-pso-st-imm:
    uses: gs-pso-st-imm
    options: {threshold: 10 nT, alarms: 4, sensors: 4, wavelet_levels: null, box: 0.117, widening: 1.0, relative: 0.0,
      particles: 40, iterations: 60, fix_sigma: 0.3, acceleration: 10 m/s^2, turn_rate: null, strong_tracking: true}
