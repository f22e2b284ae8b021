"""Starting values for a graph that a user stated: the odometry chain, chordal initialisation, and trilateration."""
