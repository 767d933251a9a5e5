"""A run from start to end: its recorder, its folder and its checkpoints."""
