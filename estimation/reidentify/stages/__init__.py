"""The stages of the default method; `pipeline` gives their order."""
