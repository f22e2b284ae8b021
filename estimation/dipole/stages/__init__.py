"""The steps of the default method. `pipeline.py` gives their order."""
