"""Trees, codes, allocation and schemes: plain values, on NumPy alone."""
