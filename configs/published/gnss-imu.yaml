# A real 549 s drive with a MEMS IMU and RTK fixes, which are withheld for 30 s in every 70 s.
#
# Source: github.com/rtklibexplorer/GNSS_IMU at 8235ee6c5f349db529bf43ad556a3769b346b5a1; BSD-3-Clause.
task: drive
inputs:
  imu:
    path: data/drive_0708/imu_1934.csv
    columns: {ax: 1, ay: 2, az: 3, gx: 4, gy: 5, gz: 6, t: 7}
    # The logger counts milliseconds since power-up. The rate and the offset of its clock are those of imu_1934.csv.tag,
    # less 18 leap seconds and the author's logging delay of 0.125 s.
    units: {accel: g, gyro: deg/s, t: 1.000257 ms}
    time_offset: 1752002981.756 s
  gnss:
    path: data/drive_0708/gnss_1934_sf.pos
    outages: {start: 60 s, length: 30 s, every: 70 s}
reference: {withheld: true}
