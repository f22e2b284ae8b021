"""A car park's magnetic map from many drives: multi-session SLAM on the magnetic field.

A *site* is one car park, and a *visit* one unbroken time of a log inside it. After the front end, each visit counts as
a *drive*, with a *placement* (a yaw and a shift) and a *shape* (the amplitudes of its covariance's leading modes).
"""
