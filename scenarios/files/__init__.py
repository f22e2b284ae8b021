"""Paths, locks, hashes and output folders: the file system, whatever the task."""
