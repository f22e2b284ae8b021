"""Vehicle re-identification: the likelihood of a match, and the calibration of stations and links."""
