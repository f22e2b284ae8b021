"""Array tools that know nothing of any sensor or graph."""
