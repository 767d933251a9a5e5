"""Finds out whether a loss takes a table, such as a DataFrame, as a matrix or as a dict."""

from collections import UserDict
from collections.abc import Callable, Hashable

import jax

from crjax.pytrees import Leaves, PyTree
from crjax.rows.batches import column_names
from crjax.rows.checks import is_table


class _AskedByName(BaseException):
    """Ends a trace at the first use of a column's name. The loss's own handlers let it pass."""


@jax.tree_util.register_pytree_node_class
class _TableProbe(UserDict):
    """Stands in for a dict of columns. It is a pytree, so it passes through `jit` and `vmap`."""

    def __getitem__(self, name: Hashable) -> object:
        # The dict's other methods, and `**`, also read its values through this one.
        if isinstance(name, str) or name in self:
            raise _AskedByName
        raise KeyError(name)

    def tree_flatten(self) -> tuple[Leaves, tuple[Hashable, ...]]:
        return list(self.data.values()), tuple(self.data)

    @classmethod
    def tree_unflatten(cls, names: tuple[Hashable, ...], columns: Leaves) -> "_TableProbe":
        return cls(zip(names, columns, strict=True))


def asks_by_name(trace: Callable[[PyTree], object], data: PyTree, batch: PyTree) -> bool:
    """Whether a loss fails on matrices, and asks a table for a column by its name.

    Errors are not raised here. The loss raises them again when it is traced in the chosen form.

    Args:
        trace: traces the loss for a batch of these shapes.
        data: the user's data, with its tables.
        batch: the shapes of a batch in which each table is a matrix.
    """

    def as_probe(leaf: object, matrix: jax.ShapeDtypeStruct) -> object:
        if not is_table(leaf):
            return matrix
        column = jax.ShapeDtypeStruct(matrix.shape[:1], matrix.dtype)
        return _TableProbe(dict.fromkeys(column_names(leaf), column))

    for form in batch, jax.tree.map(as_probe, data, batch):
        try:
            trace(form)
        except _AskedByName:
            return True
        except Exception:
            continue
        return False
    return False
