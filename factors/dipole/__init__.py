"""Magnetic dipole tracking: the field, the sensors' errors, and the targets' magnetisation and motion."""
