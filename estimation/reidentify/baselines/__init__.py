"""The dissertation's Selective Weighted Bayesian Model and its simpler rivals (Hyun, 2016, chapters 3 to 5)."""
