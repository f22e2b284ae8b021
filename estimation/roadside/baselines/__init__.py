"""The methods that `graph` is compared with: the paper's clustering, DBSCAN, and a Kalman tracker."""
