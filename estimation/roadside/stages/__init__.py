"""The stages of the default method; `pipeline` lists them in order."""
