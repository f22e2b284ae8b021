"""Data association: a local search for the tracks of the best total score, compiled with Numba."""
