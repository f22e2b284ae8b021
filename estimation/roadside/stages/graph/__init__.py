"""The tracks as a factor graph, on which they are rescored and smoothed."""
