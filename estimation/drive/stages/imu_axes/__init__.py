"""Finds wrong signs, swapped axes and wrong units of an IMU from the drive itself."""
