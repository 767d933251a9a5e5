"""The check that data has no masked values."""

import numpy as np

from crjax.errors import InputError


def refuse_masked(name: str, value: object) -> None:
    """Raises if `value` is a NumPy masked array with any value masked.

    `numpy.asarray` drops the mask, so the values under it would be trained on.
    """
    # Plain arrays are ruled out first, since `numpy.ma` is only imported when it is used.
    if isinstance(value, np.ndarray) and type(value) is not np.ndarray and np.ma.is_masked(value):
        raise InputError(
            f"{name} is a masked array, and its masked values would be used as data. Replace them "
            "with array.filled(0) or drop their rows. If the loss needs the mask, pass "
            "numpy.ma.getmaskarray(array) as a further array."
        )
