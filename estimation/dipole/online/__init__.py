"""The default method in real time: a detector, a fixed-lag smoother, and the tracker that joins them."""
