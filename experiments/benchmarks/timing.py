"""What the benchmarks share."""

import numpy as np


def spread(ratios):
    return f"{np.median(ratios):.2f}x ({np.min(ratios):.2f} to {np.max(ratios):.2f})"
