"""Built-in scenarios: a YAML file, or a module whose `build(seed)` returns the same keys."""
