"""Initial values for a graph that a user stated.

`initial_guess` needs no solve. It follows a `spanning_tree`, or makes a `chordal` relaxation on the loops that pass
`pairwise_consistency`, and places `points` by `trilateration`. `incremental` then removes drift, part by part.
"""
