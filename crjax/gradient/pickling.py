"""Pickles the user's code for the workers, with the pytree classes that it defines."""

import dataclasses
import hashlib
import importlib
import io
import pickle
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import jax
from jax._src import tree_util

from crjax.errors import InputError


class _Pickler(cloudpickle.Pickler):
    """A cloudpickle that handles tree structures and sentinels, and lists classes sent by value."""

    def __init__(self) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file)
        self.classes: list[type] = []

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, jax.tree_util.PyTreeDef):
            # JAX's own pickling would insist on the way in which each class was registered here.
            structure: Any = value
            return _structure, (structure.node_data(), structure.children())
        if location := _sentinel_location(value):
            return _sentinel, location
        reduced: Any = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented:
            self.classes.append(value)
            if dataclasses.is_dataclass(value) and value in _registry() and len(value.__mro__) > 2:
                reduced[1][3].update(_field_declarations(value))
        return reduced


def _field_declarations(kind: type) -> dict[str, object]:
    """The class attributes that declare a dataclass's own fields.

    cloudpickle first makes an empty class, and fills it in later. A base such as `equinox.Module`
    registers the class as a pytree at once, so the fields have to be there from the start.
    """
    own = [field for field in dataclasses.fields(kind) if field.name in kind.__annotations__]
    fields = {f.name: dataclasses.field(metadata=dict(f.metadata), kw_only=True) for f in own}
    return {"__annotations__": dict.fromkeys(fields, object), **fields}


def _sentinel_location(value: object) -> tuple[str, str] | None:
    """The module and name of a sentinel: an empty object that is recognized by its identity."""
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


def _sentinel(module: str, name: str) -> object:
    return getattr(importlib.import_module(module), name)


def _structure(node: object, children: list[object]) -> object:
    kind: Any = jax.tree_util.PyTreeDef
    return kind.from_node_data_and_children(jax.tree_util.default_registry, node, children)


def _registry() -> dict[type, Any]:
    # JAX has no public way to ask how a class was registered.
    return getattr(tree_util, "_registry", {})


def dump_code(value: object, what: str = "loss") -> bytes:
    """Pickle a value for `load_code`. `what` names it in the error if that fails.

    A class from a notebook or script is pickled by value, which drops its pytree registration. So a
    first pass finds such classes, and the pickle registers them before anything else.
    """
    try:
        first_pass, pickler = _Pickler(), _Pickler()
        first_pass.dump(value)
        known = [(kind, _registry().get(kind)) for kind in first_pass.classes]
        registrations = [_Registration(kind, x.to_iter, x.from_iter) for kind, x in known if x]
        pickler.dump([*registrations, value])
        return pickler.file.getvalue()
    except Exception as error:
        raise InputError(
            f"The {what} cannot be sent to the workers ({error}). It must not refer to open "
            "files, locks or the like: create those inside it, or in a module it imports."
        ) from error


def fingerprint(value: object) -> object:
    """A digest of code and all the values that it refers to. Unpicklable code equals no other."""
    pickler = _Pickler()
    try:
        pickler.dump(value)
    except Exception:
        return object()
    return hashlib.sha256(pickler.file.getbuffer()).digest()


def load_code(code: bytes) -> Any:
    """The value that `dump_code` pickled."""
    return pickle.loads(code)[-1]


class _Registration(NamedTuple):
    """Registers a class while it is unpickled, ahead of the tree structures that name it."""

    kind: type
    flatten: Callable
    unflatten: Callable

    def __reduce__(self) -> tuple[Callable, tuple]:
        return _register, tuple(self)


def _register(kind: type, flatten: Callable, unflatten: Callable) -> None:
    if kind not in _registry():
        jax.tree_util.register_pytree_node(kind, flatten, unflatten)
