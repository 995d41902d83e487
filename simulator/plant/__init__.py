"""The physics: converters and meters on a grid, through time. It knows nothing of control."""
