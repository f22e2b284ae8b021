"""Sensor placement: the flows that a set of sensors captures, and the rules on where they may go."""
