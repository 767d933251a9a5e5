"""The optimizer loop at the root, and what it writes."""
