"""The machinery that every model is written in: declarations, settings, units, losses, manifolds and geometry."""
