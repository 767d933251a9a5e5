"""Checks that hold for data from any origin. The file readers use them too, so they need no JAX."""

from collections.abc import Sequence

import numpy as np

from crjax.errors import InputError, printable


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


def match_columns(
    names: Sequence[object], needed: Sequence[object], allowed: Sequence[object], where: str
) -> list[int]:
    """The position in `names` of each `needed` column of held-out rows.

    Raises:
        InputError: if one is absent, or if a name is outside `allowed` or occurs twice.
    """
    absent = sorted(map(repr, set(needed).difference(names)))
    extra = sorted(map(repr, set(names).difference(allowed)))
    if absent or extra:
        faults = [f"lacks {printable(', '.join(absent), 200)}"] if absent else []
        faults += [f"also has {printable(', '.join(extra), 200)}"] if extra else []
        raise InputError(
            f"{where} needs the columns of the training data, but it {' and '.join(faults)}. "
            "Give both the same columns, in any order."
        )
    positions = {name: position for position, name in enumerate(names)}
    if len(positions) < len(names) or len(set(needed)) < len(needed):
        raise InputError(
            f"The columns of {where} cannot be matched with the training data's, because a name "
            "occurs twice. Give each column a name of its own."
        )
    return [positions[name] for name in needed]


def is_table(value: object) -> bool:
    """Whether `value` is a DataFrame of pandas or polars, or a table of pyarrow."""
    return hasattr(value, "__array__") and hasattr(value, "columns")
