"""Sending the user's code to workers, with the pytree classes that it defines."""

import io
import pickle
from typing import Any

import cloudpickle
import jax
from jax._src import tree_util

from crjax.errors import InputError


class _Pickler(cloudpickle.Pickler):
    def __init__(self) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file)
        self.classes: list[type] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.tree_util.PyTreeDef):
            # JAX's own pickling would insist on the way in which each class was registered here.
            structure: Any = value
            return _structure, (structure.node_data(), structure.children())
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented:
            self.classes.append(value)
        return reduced


def _structure(node: Any, children: list[Any]) -> Any:
    kind: Any = jax.tree_util.PyTreeDef
    return kind.from_node_data_and_children(jax.tree_util.default_registry, node, children)


def _registry() -> dict[type, Any]:
    # JAX has no public way to ask how a class was registered.
    return getattr(tree_util, "_registry", {})


def dump_code(value: Any) -> bytes:
    """A class from a notebook or script travels by value, which drops its pytree registration."""
    try:
        survey, pickler = _Pickler(), _Pickler()
        survey.dump(value)
        known = [(kind, _registry().get(kind)) for kind in survey.classes]
        nodes = [(kind, entry.to_iter, entry.from_iter) for kind, entry in known if entry]
        pickler.dump([*map(_Registration, nodes), value])
        return pickler.file.getvalue()
    except Exception as error:
        raise InputError(
            f"The loss cannot be sent to the workers ({error}). It must not refer to open "
            "files, locks or the like: create those inside it, or in a module it imports."
        ) from error


def load_code(code: bytes) -> Any:
    return pickle.loads(code)[-1]


class _Registration:
    """Registers a class while it is unpickled, ahead of the tree structures that name it."""

    def __init__(self, node: tuple[type, Any, Any]) -> None:
        self._node = node

    def __reduce__(self) -> Any:
        return _register, self._node


def _register(kind: type, flatten: Any, unflatten: Any) -> None:
    if kind not in _registry():
        jax.tree_util.register_pytree_node(kind, flatten, unflatten)
