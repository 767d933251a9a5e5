"""Trees, gradient codes, the allocation of rows, and batch sampling. They need only NumPy."""
