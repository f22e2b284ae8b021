"""The stages of the drive's pipeline, and the checks of its inputs' clocks and axes."""
