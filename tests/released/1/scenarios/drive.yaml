task: drive
title: drive
mode: offline
simulate: {seed: 0, duration: 20 s, imu_rate: 25 Hz, fix_rate: 1 Hz, fix_sigma: 1.5 m, outlier_share: 0.02, clock_offset: 0.1
    s}
inputs:
  imu:
    path: simulated:imu.csv
    columns: {}
    units: {}
    time_offset: 0 s
    gps_time: false
  gnss:
    path: simulated:gnss.csv
    columns: {}
    units: {}
    time_offset: 0 s
    gps_time: false
    outages: null
    noise: null
  log: null
reference:
  path: simulated:truth.csv
  columns: {}
  units: {}
  time_offset: 0 s
  gps_time: false
  format: auto
  times: null
  align: auto
  max_gap: 1 s
  stretch: 100 m
  withheld: false
methods:
  graph:
    uses: graph
    mode: offline
    factors:
      imu:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        accel_noise: 0.015 m/s^2/sqrt(Hz)
        gyro_noise: 0.0012 rad/s/sqrt(Hz)
        accel_vibration: 0.4
        gyro_vibration: 0.3
        gap_accel: 0.7 m/s^2
        gap_gyro: 0.05 rad/s
      bias_walk:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        accel: 0.0005 m/s^3/sqrt(Hz)
        gyro: 3e-05 rad/s^2/sqrt(Hz)
      bias_prior:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        accel: 0.2 m/s^2
        gyro: 0.02 rad/s
      imu_scale:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        accel: 0.005
        gyro: 0.005
      start:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        angle: 60 deg
        distance: 1000 m
      gnss:
        weight: 1.0
        loss: {kind: cauchy, scale: 4.0, anneal_from: null}
        floor: 0.05 m
      gnss_drift:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        correlation_time: 30 s
        white_share: 0.35
      gnss_velocity:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        sigma: 1 m/s
      gnss_speed:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        sigma: 1 m/s
      clock_offset:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.3 s
      nhc:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        lateral: 1.0
        sigma: 0.07 m/s
      mounting:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 15 deg
      lever_arm:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 2 m
      suspension:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        slip: 0.005 rad*s^2/m
        pitch: 0.005 rad*s^2/m
      zero_displacement:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        sigma: 0.01 m/s
      zero_rotation:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        sigma: 0.001 rad/s
      magnetic_absolute:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        sigma: 15 uT
      magnetic_relative:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        sigma: 4 uT
      magnetometer_bias:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 300 uT
      mean_field:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 50 uT
      attitude:
        weight: 1.0
        loss: {kind: cauchy, scale: 3.0, anneal_from: null}
        tilt: 10 deg
        heading: 30 deg
      motion:
        weight: 1.0
        loss: {kind: huber, scale: 3.0, anneal_from: null}
        horizontal: 1.5 m/s/sqrt(s)
        vertical: 0.2 m/s/sqrt(s)
        memory: 30 s
    options:
      keyframe_period: 0.5 s
      standstill: {shaking: 0.25 m/s^2, accel_change: 0.08 m/s^2, gyro_change: 0.005 rad/s, speed: 0.5 m/s}
      mounting: null
      lever_arm: null
      fix_rate: null
      rate: 10 Hz
      fix_sigma: null
      clock_offset: null
      handling: {tilt_rate: 0.35 rad/s, turn_rate: 1.3 rad/s}
      lag: 8 s
    solver: {max_iterations: 50, tolerance: 0.0001}
  imu-gnss:
    uses: imu-gnss
    factors:
      imu:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        accel_noise: 0.03 m/s^2/sqrt(Hz)
        gyro_noise: 0.002 rad/s/sqrt(Hz)
        accel_vibration: 0.0
        gyro_vibration: 0.0
        gap_accel: 0.7 m/s^2
        gap_gyro: 0.05 rad/s
      bias_walk:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        accel: 0.0005 m/s^3/sqrt(Hz)
        gyro: 3e-05 rad/s^2/sqrt(Hz)
      bias_prior:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        accel: 0.2 m/s^2
        gyro: 0.02 rad/s
      start:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        angle: 60 deg
        distance: 1000 m
      gnss:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        floor: 0.05 m
      motion:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        horizontal: 1.5 m/s/sqrt(s)
        vertical: 0.2 m/s/sqrt(s)
        memory: 30 s
    options:
      keyframe_period: 0.5 s
      standstill: {shaking: 0.25 m/s^2, accel_change: 0.08 m/s^2, gyro_change: 0.005 rad/s, speed: 0.5 m/s}
      mounting: null
      lever_arm: null
      fix_rate: null
      rate: 10 Hz
      fix_sigma: null
      clock_offset: null
      handling: {tilt_rate: 0.35 rad/s, turn_rate: 1.3 rad/s}
      lag: 8 s
    solver: {max_iterations: 50, tolerance: 0.0001}
  filter:
    uses: filter
    options:
      fix_rate: null
      accel_noise: 0.04 m/s^2/sqrt(Hz)
      gyro_noise: 0.002 rad/s/sqrt(Hz)
      accel_walk: 0.0005 m/s^3/sqrt(Hz)
      gyro_walk: 3e-05 rad/s^2/sqrt(Hz)
      nhc: 0.15 m/s
      zero_velocity: 0.02 m/s
      gate: 5.0
      period: 0.1 s
      fix_sigma: 3 m
      fix_floor: 0.3 m
      standstill: {shaking: 0.25 m/s^2, accel_change: 0.08 m/s^2, gyro_change: 0.005 rad/s, speed: 0.5 m/s}
  kalman:
    uses: kalman
    options: {fix_rate: null, deviation: null, fix_sigma: 3 m, speed_sigma: 1 m/s, min_time: 0 s, min_distance: 0 m, position_factor: 1.0,
      velocity_factor: 1.0, levelling_time: 60 s, geohash_precision: 8, geohash_min_points: 2}
  fixes:
    uses: fixes
    options: {fix_rate: null}
