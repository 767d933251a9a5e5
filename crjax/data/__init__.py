"""Data sets and file readers: NumPy arrays in, with no JAX."""
