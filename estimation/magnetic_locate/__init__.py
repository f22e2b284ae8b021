"""Drives located in a stored magnetic map, from an unknown start and floor."""
