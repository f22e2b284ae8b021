"""The factor graph of some tracks: its variables, factors and weights, and one solve of it."""
