"""What the default method is compared with: the raw fixes, an EKF, and two linear Kalman filters."""
