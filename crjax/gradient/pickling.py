"""Sending the user's code to workers, with the pytree classes that it defines."""

import dataclasses
import hashlib
import importlib
import io
import pickle
import sys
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
        if home := _home_of_sentinel(value):
            return _sentinel, home
        reduced: Any = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented:
            self.classes.append(value)
            if dataclasses.is_dataclass(value) and value in _registry() and len(value.__mro__) > 2:
                reduced[1][3].update(_field_declarations(value))
        return reduced


def _field_declarations(kind: type) -> dict[str, Any]:
    """For the empty class that cloudpickle makes first, and fills in later.

    A base such as `equinox.Module` registers that class at once, with the fields that it has then.
    """
    own = [field for field in dataclasses.fields(kind) if field.name in kind.__annotations__]
    fields = {f.name: dataclasses.field(metadata=dict(f.metadata), kw_only=True) for f in own}
    return {"__annotations__": dict.fromkeys(fields, object), **fields}


def _home_of_sentinel(value: Any) -> tuple[str, str] | None:
    """Where a module keeps this empty object, which libraries recognise by identity alone."""
    kind = type(value)
    if kind is object:
        modules = [name for name in sys.modules if name != "__main__"]
    elif kind.__bases__ == (object,) and kind.__module__ != "__main__" and not callable(value):
        empty = not getattr(value, "__dict__", None) and not getattr(kind, "__slots__", None)
        modules = [kind.__module__] * empty
    else:
        return None
    for module in modules:
        for name, member in list(getattr(sys.modules.get(module), "__dict__", {}).items()):
            if member is value:
                return module, name
    return None


def _sentinel(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _structure(node: Any, children: list[Any]) -> Any:
    kind: Any = jax.tree_util.PyTreeDef
    return kind.from_node_data_and_children(jax.tree_util.default_registry, node, children)


def _registry() -> dict[type, Any]:
    # JAX has no public way to ask how a class was registered.
    return getattr(tree_util, "_registry", {})


def dump_code(value: Any, what: str = "loss") -> bytes:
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
            f"The {what} cannot be sent to the workers ({error}). It must not refer to open "
            "files, locks or the like: create those inside it, or in a module it imports."
        ) from error


def fingerprint(value: Any) -> object:
    """Equal for code that would reach workers the same, with all the values that it refers to."""
    pickler = _Pickler()
    try:
        pickler.dump(value)
    except Exception:
        return object()
    return hashlib.sha256(pickler.file.getbuffer()).digest()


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
