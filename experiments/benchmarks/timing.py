"""Formatting of repeated measurements, for all benchmarks."""

import numpy as np


def spread(ratios):
    """The median of these ratios, followed by their range."""
    return f"{np.median(ratios):.2f}x ({np.min(ratios):.2f} to {np.max(ratios):.2f})"
