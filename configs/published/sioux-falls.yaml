# Twenty sensors for the Sioux Falls network, on up to three routes for each pair of zones.
#
# Source: github.com/bstabler/TransportationNetworks at d1639b4ef218c17928ba573e806ddf8ba5e7ae6d; for academic research.
task: placement
inputs:
  tntp: {network: SiouxFalls/SiouxFalls_net.tntp, trips: SiouxFalls/SiouxFalls_trips.tntp}
  budget: 20
methods: {graph: , greedy: }
