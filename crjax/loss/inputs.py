"""The pytrees that a loss takes beside its batch, as one flat list of plain arrays."""

from collections.abc import Callable, Hashable
from itertools import compress
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from crjax.errors import InputError
from crjax.loss.layout import leaf_name
from crjax.pytrees import Array, Leaves, PyTree, is_key, plain_leaves

FEW_LEAVES = 32
SMALL_LEAF_ENTRIES = 1 << 14


class Arguments(NamedTuple):
    """What a loss takes besides its batch. None stands for an argument that is not given."""

    params: PyTree
    state: PyTree = None
    frozen: PyTree = None


class UserAndModel(NamedTuple):
    """A state, aux or frozen tree in two parts. The fields' names occur in checkpoints."""

    own: PyTree
    """What the user gives to the loss, or gets from it."""
    model: PyTree
    """The model's running statistics, their changes, or its frozen arrays."""


class Inputs:
    """Converts between `Arguments` and the flat list of arrays that a compiled kernel takes.

    The list holds the parameters, then the state, then the frozen arrays.

    Attributes:
        trained: the number of leaves of the parameters.
        sent: the number of leaves of the parameters and the state, which are sent in every round.
        names: the path of each parameter.
        dtypes: the user's dtype for each parameter.
        dtype: the float type in which sums are added and sent.
        shapes: the shape and dtype of each entry of the list.
    """

    def __init__(self, arguments: Arguments) -> None:
        _check_arguments(arguments)
        leaves = jax.tree.leaves(arguments)
        self._structure: PyTree = jax.tree.structure(arguments)
        self._impls = [jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves]
        self.dtypes = [np.dtype(_dtype(leaf)) for leaf in jax.tree.leaves(arguments.params)]
        self.names = [leaf_name(path) for path, _ in jax.tree.leaves_with_path(arguments.params)]
        self.trained, self.sent = len(self.dtypes), len(jax.tree.leaves(arguments[:2]))
        self.dtype = np.dtype("f8" if any(jnp.finfo(x).bits == 64 for x in self.dtypes) else "f4")
        self.shapes = [
            jax.ShapeDtypeStruct(np.shape(x), _dtype(x)) for x in plain_leaves(arguments)
        ]

    def widened(self, like: jax.ShapeDtypeStruct | jax.Array) -> jax.ShapeDtypeStruct:
        """The shape and dtype in which a sum of such arrays is added and sent."""
        is_complex = jnp.issubdtype(like.dtype, jnp.complexfloating)
        return jax.ShapeDtypeStruct(
            like.shape, np.result_type(self.dtype, "c8") if is_complex else self.dtype
        )

    def params(self, leaves: Leaves) -> PyTree:
        """The parameters as the user's pytree, in their own dtypes."""
        typed = [leaf.astype(dtype) for leaf, dtype in zip(leaves, self.dtypes, strict=False)]
        return self._structure.children()[0].unflatten(typed)

    def arguments(self, leaves: Leaves) -> Arguments:
        """All the user's pytrees, with their own dtypes and PRNG keys."""
        restored = [
            jax.random.wrap_key_data(leaf, impl=impl) if impl else leaf
            for leaf, impl in zip(leaves, self._impls, strict=True)
        ]
        restored[: self.trained] = jax.tree.leaves(self.params(leaves))
        return self._structure.unflatten(restored)


def signature(tree: PyTree) -> Hashable:
    """What a function of `tree` is compiled for: its structure, shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((np.shape(leaf), _dtype(leaf)) for leaf in leaves)


def all_finite(tree: PyTree, numpy: ModuleType = jnp) -> Array | bool:
    """Whether every entry of every leaf is finite, as a boolean scalar of `numpy`."""
    # 0 · x is NaN unless x is finite, and a sum is quicker than a test of each entry.
    with np.errstate(invalid="ignore"):
        return _total(lambda leaf: 0 * leaf, tree, numpy) == 0


def squared_norm(tree: PyTree) -> jax.Array:
    """The sum of the squared magnitudes of all entries, in at least 32 bits."""

    def squares(leaf: jax.Array) -> jax.Array:
        wide = leaf.astype(jnp.promote_types(leaf.dtype, "float32"))
        return jnp.real(wide * jnp.conj(wide))

    return jnp.asarray(_total(squares, tree, jnp))


def _total(function: Callable[[PyTree], PyTree], tree: PyTree, numpy: ModuleType) -> PyTree:
    """The sum of a function of every entry of every leaf."""
    leaves = jax.tree.leaves(tree)
    if len(leaves) <= FEW_LEAVES or numpy is np:
        return sum(numpy.sum(function(leaf)) for leaf in leaves)
    # The time in which XLA compiles a chain of sums grows with the square of its length.
    is_small = [
        np.size(x) <= SMALL_LEAF_ENTRIES and not any(jax.typeof(x).sharding.spec) for x in leaves
    ]
    parts = [leaf for leaf, small in zip(leaves, is_small, strict=True) if not small]
    if any(is_small):
        parts.append(jnp.concatenate([*map(jnp.ravel, compress(leaves, is_small))]))
    return jnp.stack([jnp.sum(function(part)) for part in parts]).sum()


def is_array(leaf: object) -> bool:
    """Whether the leaf is a JAX array, or a NumPy array or scalar of numbers."""
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"
    return numeric or isinstance(leaf, jax.Array)


def _dtype(leaf: ArrayLike) -> np.dtype:
    return leaf.dtype if isinstance(leaf, jax.Array) else jnp.result_type(leaf)


def refuse_train_state(params: PyTree) -> None:
    """Refuse a Flax `TrainState` or an `nnx.Optimizer` that is passed as the parameters."""
    # Classes are compared by name, so that a program without Flax does not have to import it.
    bases = {base.__name__ for base in type(params).__mro__ if base.__module__.startswith("flax.")}
    if "TrainState" in bases:
        raise InputError(
            "params is a Flax TrainState, which also holds the optimizer and its state. Pass its "
            "parts: crjax.train(loss_fn, train_state.params, train_state.tx, data, scheme) to "
            "train, or f(train_state.params) for one gradient."
        )
    if "Optimizer" in bases:
        raise InputError(
            "params is an nnx.Optimizer. Pass the model and the optax optimizer: "
            "crjax.train(loss_fn, model, optimizer.tx, data, scheme) to train, or "
            "f(nnx.state(model, nnx.Param)) for one gradient."
        )


def _check_arguments(arguments: Arguments) -> None:
    refuse_train_state(arguments.params)
    if not jax.tree.leaves(arguments.params):
        raise InputError("The parameters hold no arrays. Pass a pytree of floating-point arrays.")
    for path, leaf in jax.tree.leaves_with_path(arguments.params):
        numeric = is_array(leaf) or isinstance(leaf, float | complex)
        if not numeric or not jnp.issubdtype(_dtype(leaf), jnp.inexact):
            raise InputError(
                f"The parameter {leaf_name(path)} is {getattr(leaf, 'dtype', type(leaf))}, and a "
                "gradient needs floating-point or complex arrays. To train it, convert it to "
                "floats. Pass other arrays as frozen; for an NNX model, "
                "nnx.split(model, nnx.Param, ...) sets them apart."
            )
    check_arrays("state", arguments.state)


def check_arrays(
    name: str, tree: PyTree, why: str = "is traced", fix: str = "Let the loss close over the rest."
) -> None:
    """Refuse a tree with leaves other than arrays and numbers. `why` and `fix` word the error."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not is_array(leaf) and not isinstance(leaf, int | float | complex):
            raise InputError(
                f"{name}{jax.tree_util.keystr(path)} is {getattr(leaf, 'dtype', type(leaf))}, but "
                f"{name} {why}, so it may hold only arrays and numbers. {fix}"
            )
