"""Files that are read a few rows at a time, and that travel to workers as their paths."""
