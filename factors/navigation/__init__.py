"""Vehicle navigation: the IMU, GNSS, the non-holonomic constraint (NHC), ZUPTs, and the aiding sensors."""
