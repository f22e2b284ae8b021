# A published pose graph, solved from its edges alone. Choose another with --set inputs.file=data/NAME.g2o.
#
# Source: github.com/david-m-rosen/SE-Sync at 9b631b6; the files state no licence.
task: graph
inputs: {file: data/MIT.g2o}
