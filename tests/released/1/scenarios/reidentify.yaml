task: reidentify
title: reidentify
mode: offline
simulate:
  seed: 0
  duration: 10800 s
  stations: 2
  merging: 2
  distance: 9000 m
  flow: 30 1/h
  through_share: 0.5
  car_share: 0.2
  fleet_share: 0.5
  noise: 1.0
  measured: [duration, signature]
  labelled: 3600 s
inputs:
  stations:
    s1:
      path: simulated:s1.csv
      columns: {}
      units: {}
      time_offset: 0 s
      gps_time: false
      site: null
      direction: null
    s2:
      path: simulated:s2.csv
      columns: {}
      units: {}
      time_offset: 0 s
      gps_time: false
      site: null
      direction: null
  links:
  - {from: s1, to: s2, distance: 9000 m, speed_limit: 29 m/s, path_flow: null}
  known:
    path: simulated:known.csv
    columns: {}
    units: {}
    time_offset: 0 s
    gps_time: false
  confusion: null
  interval: 300 s
reference:
  path: simulated:truth.csv
  columns: {}
  units: {}
  time_offset: 0 s
  gps_time: false
  cars:
    path: simulated:cars.csv
    columns: {}
    units: {}
    time_offset: 0 s
    gps_time: false
methods:
  graph:
    uses: graph
    factors:
      same_signature:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        tail: 6.0
      same_weights:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        tail: 4.0
      same_spacings:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        tail: 4.0
      same_length:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        tail: 4.0
      same_duration:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        tail: 4.0
      same_axle_count:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        miscounted: 0.03
      same_lane:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      same_body:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      lookalikes:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      arrival_time:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        tail: 8.0
      through_share:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      one_partner:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      confirmed_pair:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      calibration_difference:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      lane_calibration:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.02
      station_calibration:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.2
      link_time:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      delay_trend:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.04
      usual_delay:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.3
    options: {fastest: 0.6, slowest: 6.0, threshold: 0.5, rounds: 10, candidates: 16, knot_spacing: 180 s}
    solver: {max_iterations: 50, tolerance: 0.0001}
  swbm:
    uses: swbm
    options:
      fastest: 1.0
      slowest: 3.0
      weight_window: 0.5
      length_window: 0.2
      labels: {critical: 1.0, significant: 0.75, insignificant: 0.5, inverse: 0.1}
      fusion: {}
      clusters: 5
  equal-weights:
    uses: equal-weights
    options: {fastest: 1.0, slowest: 3.0, weight_window: 0.5, length_window: 0.2}
  fixed-threshold:
    uses: fixed-threshold
    options: {fastest: 1.0, slowest: 3.0, weight_window: 0.5, length_window: 0.2, distance: 2.0, spacing_ratio: null,
      weight_ratio: null}
