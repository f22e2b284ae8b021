"""From raw readings to detected passes, each with a coarse path that initialises the graph."""
