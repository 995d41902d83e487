"""A whole site on one machine: broker, plant, a daemon for each node, and the live page."""
