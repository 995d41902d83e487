"""Bringing a real device into service: what it is, and whether its Q has the right sign."""
