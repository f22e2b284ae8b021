task: placement
title: placement
mode: offline
simulate: {seed: 0, side: 3, zones: 3, budget: 15}
inputs:
  routes:
    path: simulated:routes.csv
    columns: {}
    units: {}
    time_offset: 0 s
    gps_time: false
  tntp: null
  budget: 15
  weights: {od: 1.0, route: 1.0}
  existing: []
  forbidden: []
  nodes: null
reference: null
methods:
  graph:
    uses: graph
    factors:
      od_capture:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      route_capture:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      sensor_budget:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      fixed_sites:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
    options: {time_limit: 60 s, effort: 1.0, prove: false, curves: true}
    solver: {max_iterations: 50, tolerance: 0.0001}
  greedy:
    uses: greedy
    factors:
      od_capture:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      route_capture:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      sensor_budget:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
      fixed_sites:
        weight: 1.0
        loss: {kind: none, scale: 3.0, anneal_from: null}
  model-1:
    uses: model-1
    options: {time_limit: 60 s, od_key_links: null, route_key_links: null}
  model-2:
    uses: model-2
    options: {time_limit: 60 s, od_key_links: null, route_key_links: null}
  model-3:
    uses: model-3
    options: {time_limit: 60 s, od_key_links: null, route_key_links: null}
  model-4:
    uses: model-4
    options: {time_limit: 60 s, od_key_links: null, route_key_links: null}
  model-5:
    uses: model-5
    options: {time_limit: 60 s, od_key_links: null, route_key_links: null}
