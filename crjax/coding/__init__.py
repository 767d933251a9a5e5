"""Trees, gradient codes and the allocation of rows. They need only NumPy."""
