"""The stages of mapping. The pipeline's docstring lists them in order."""
