"""A run from start to end, from Python or from a config, and what it records."""
