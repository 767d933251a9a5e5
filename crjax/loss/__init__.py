"""The user's loss as a program that sums over rows, and the checks on it."""
