# A real minute of straight road, with a phone's own IMU and fixes.
#
# Source: github.com/commaai/comma2k19 at 4c7f1a6e1957745beadc1def0e7225f559b09a2a; MIT.
task: drive
inputs:
  log: Example_1/b0c9d2329ad1606b|2018-08-02--08-34-47/40
reference: Example_1/b0c9d2329ad1606b|2018-08-02--08-34-47/40/global_pose
