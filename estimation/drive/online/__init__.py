"""`mode: online`: a fixed-lag smoother, fed as the samples arrive."""
