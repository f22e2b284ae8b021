"""The front end: each log alone is segmented and dead-reckoned. Start reading at `dead_reckoning`."""
