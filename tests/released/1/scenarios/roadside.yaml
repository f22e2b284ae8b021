task: roadside
title: roadside
mode: offline
simulate: {seed: 0, duration: 30 s, sensors: 8, spacing: 15 m, unevenness: 0.0, lanes: 2, headway: 6 s, blockage: 0 s,
  missing: 0.4, clock_sigma: 0.06 s}
inputs:
  detections:
    path: simulated:detections.csv
    columns: {}
    units: {}
    time_offset: 0 s
    gps_time: false
  spacing: 15 m
  sensors: null
  interval: 60 s
  count_at: null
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
      track_motion:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        noise: 0.18 m/s/sqrt(s)
        acceleration: 0.18 m/s^2
        memory: 8 s
      track_start:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        speed: 20 m/s
        sigma: 10 m/s
        acceleration: 0.5 m/s^2
      manoeuvre:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        ratio: 18.0
        rise: 0.05
        fall: 0.3
      queue_stop:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        probability: 0.3
        braking: 2.5 m/s^2
      lane_change:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        every: 250 s
      lane_order:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        probability: 0.05
      track_ends:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        headway: 8 s
        probability: 2.0e-05
      stud_passage:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        jitter: 0.032 s
        sigma: 0.15 m
      stud_clock:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.12 s
        drift_sigma: 3.0e-05
      stud_peak:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.11
      stud_gain:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.15
      vehicle_strength:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.55
      peak_wander:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        sigma: 0.21
        length: 170 m
        swerve: 0.6
      missed_report:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        outage: 0.03
      false_alarm:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        every: 200 s
        spread: 0.35
      ghost:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        ratio: 0.14
        spread: 0.35
        odds: 3.0
      straddle:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        ratio: 0.3
        spread: 0.5
      trailer:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
        probability: 0.04
        length: 10 m
    options: {rounds: 3, delay: 20 s, longest_stop: 150 s}
    solver: {max_iterations: 50, tolerance: 0.01}
  clustering:
    uses: clustering
    mode: offline
    options: {time_weight: 2.5019e-06, sensor_weight: 0.6518, peak_weight: 4.4769e-08, lane_weight: 0.10278, alpha: 0.010205,
      beta: 0.30373, gamma: 0.81658, epsilon: 0.63935, threshold: 0.3, decay: 0.02, first_step: 600 ms, fewest: 5}
  kalman:
    uses: kalman
    options: {frame: 0.25 s, noise: 0.21021 m/s/sqrt(s), sigma: 2.028 m, speed: 25 m/s, speed_sigma: 1 m/s, lane_cost: 17.633,
      peak_cost: 15.398, gate: 50.0, patience: 7.2382 s}
  dbscan:
    uses: dbscan
    options: {eps: 2.6635 s, min_samples: 2, sensor_scale: 0.60713 s, peak_scale: 1e-05 s, lane_scale: 2.216 s}
