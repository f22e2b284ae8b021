task: drive
title: quick
mode: offline
simulate: {seed: 1, duration: 20 s, imu_rate: 25 Hz, fix_rate: 1 Hz, fix_sigma: 1.5 m, outlier_share: 0.02, clock_offset: 0.1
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
  fixes:
    uses: fixes
    options: {fix_rate: null}
