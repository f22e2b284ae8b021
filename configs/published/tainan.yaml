# Two real drives through a car park in Tainan, recorded by a phone at 10 Hz.
#
# Source: github.com/tyt0429/genMagMapVehicle at b8d3d40cbeadf2d45ae85127168795f22d5be370; no licence is stated.
task: magnetic-map
inputs:
  drives: offline/Sensor_record_*_AndroSensor.csv
methods: {graph: }
