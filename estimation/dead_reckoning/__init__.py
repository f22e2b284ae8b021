"""Vehicle dead reckoning, shared by the tasks: IMU preintegration, the error-state EKF, and the parts of a graph."""
