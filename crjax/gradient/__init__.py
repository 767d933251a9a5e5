"""The user's loss as a jitted, weighted sum over rows."""
