"""What the magnetic tasks take and give: the logs, the dead-reckoned tracks, and the parts of a map."""
