"""The B-spline map of the field: fitted to known paths, or optimised jointly with them."""
