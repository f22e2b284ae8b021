"""The default method in real time: a tracker around a fixed-lag smoother."""
