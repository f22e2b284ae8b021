"""The stage that locating adds to those of `magnetic_map`: refinement against the fixed map."""
