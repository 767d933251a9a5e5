"""The warning for a Grain dataset whose random augmentation would be the same in every epoch."""

import sys
import warnings


def warn_of_fixed_augmentation(rows: object) -> None:
    """Warns if `rows` is a Grain dataset that draws random numbers from a row's index.

    Grain varies such draws by giving each epoch indices of its own. A source is always asked for
    the same indices, so every epoch would get the same draws.
    """
    if "grain" in sys.modules and _draws_by_index(rows):
        warnings.warn(
            "This Grain dataset uses random_map or an RngPool, whose random numbers depend only on "
            "the row's index, so each row gets the same augmentation in every epoch. For new "
            "draws at every step, augment in the loss, with its `keys` parameter.",
            stacklevel=3,
        )


def _draws_by_index(rows: object) -> bool:
    """Looks for Grain's `RngPool`, which every random transformation of elements holds."""
    pending, seen = [rows], set()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        for value in getattr(node, "__dict__", {}).values():
            if _is_grain(value, "RngPool"):
                return True
            # A dataset may be a parent, a source of another, or wrapped in the user's own class.
            # Only the first item of a list is checked, since it may be a long list of rows.
            items = value if isinstance(value, list | tuple) else [value]
            if items and _is_grain(items[0], "MapDataset"):
                pending += items
            elif _is_grain(node, "SourceMapDataset"):
                pending.append(value)
    return False


def _is_grain(value: object, class_name: str) -> bool:
    """Classes are compared by name, since their modules differ between versions of Grain."""
    bases = type(value).__mro__
    return any(x.__name__ == class_name and x.__module__.startswith("grain.") for x in bases)
