"""The stages of the task `graph`, which `pipeline` puts in order."""
