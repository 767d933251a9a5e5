"""A node's jitted coded gradient, and the whole reduction in one process."""
