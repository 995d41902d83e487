"""A node's snapshots and decisions on disk, and the same run through the core again."""
