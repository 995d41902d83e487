"""Speed and memory, each beside its baseline. docs/figures.md has the method."""
