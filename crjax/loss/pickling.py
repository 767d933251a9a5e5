"""Pickles what cannot be exported, such as a source or a loss with a callback, for the workers."""

import dataclasses
import importlib
import io
import pickle
import sys
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import cloudpickle
import jax
from jax.tree_util import GetAttrKey, is_tree_node

from crjax.errors import InputError


class _Pickler(cloudpickle.Pickler):
    """A cloudpickle that handles tree structures and sentinels, and lists classes sent by value."""

    def __init__(self) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file)
        self.classes: list[type] = []
        self.examples: dict[type, object] = {}

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, jax.tree_util.PyTreeDef):
            # JAX's own pickling would insist on the way in which each class was registered here.
            structure: Any = value
            return jax.tree.structure, (structure.unflatten([0] * structure.num_leaves),)
        self.examples.setdefault(type(value), value)
        if location := _sentinel_location(value):
            return _sentinel, location
        reduced: Any = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented:
            self.classes.append(value)
            if dataclasses.is_dataclass(value) and is_tree_node(value) and len(value.__mro__) > 2:
                first_attributes = reduced[1][3]  # private to cloudpickle, so a test checks it
                first_attributes.update(_field_declarations(value))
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
        modules = [kind.__module__] if empty else []
    else:
        return None
    for module in modules:
        for name, member in list(getattr(sys.modules.get(module), "__dict__", {}).items()):
            if member is value:
                return module, name
    return None


def _sentinel(module: str, name: str) -> object:
    return getattr(importlib.import_module(module), name)


def dump_code(value: object, what: str = "loss") -> bytes:
    """Pickle a value for `load_code`. `what` names it in the error if that fails.

    A class from a notebook or script is pickled by value, which drops its pytree registration. So a
    first pass finds such classes, and the pickle registers them before anything else.
    """
    try:
        first_pass, pickler = _Pickler(), _Pickler()
        first_pass.dump(value)
        registrations = [
            _Registration(kind, _child_attributes(kind, first_pass.examples.get(kind)))
            for kind in first_pass.classes
            if is_tree_node(kind) and not issubclass(kind, tuple)
            if kind in first_pass.examples or dataclasses.is_dataclass(kind)
        ]
        pickler.dump([*registrations, value])
        return pickler.file.getvalue()
    except Exception as error:
        raise InputError(
            f"The {what} cannot be sent to the workers ({error}). It must not refer to open "
            "files, locks or the like: create those inside it, or in a module it imports."
        ) from error


def load_code(code: bytes) -> Any:
    """The value that `dump_code` pickled."""
    return pickle.loads(code)[-1]


def _child_attributes(kind: type, example: object) -> list[str]:
    """The attributes in which a pytree class keeps its children, in their order.

    JAX has no public way to ask how a class was registered, so this looks at an instance.
    """
    if example is None:
        example = _instance(kind, dict.fromkeys(field.name for field in dataclasses.fields(kind)))
    node: Any = jax.tree.structure(example, is_leaf=lambda child: child is not example)
    children = [object() for _ in range(node.num_leaves)]
    names = {id(value): name for name, value in vars(node.unflatten(children)).items()}
    if not all(id(child) in names for child in children):
        raise TypeError(f"the pytree class {kind.__name__} has to be defined in a module")
    return [names[id(child)] for child in children]


class _Registration(NamedTuple):
    """Registers a class while it is unpickled, ahead of the tree structures that name it."""

    kind: type
    children: list[str]

    def __reduce__(self) -> tuple[Callable, tuple]:
        return _register, tuple(self)


def _instance(kind: type, attributes: dict[str, Any]) -> object:
    """An instance with these attributes, made without the class's `__init__`."""
    instance: object = object.__new__(kind)
    vars(instance).update(attributes)
    return instance


def _register(kind: type, children: list[str]) -> None:
    def flatten(node: object) -> tuple[list[tuple[GetAttrKey, object]], tuple]:
        static = tuple(item for item in vars(node).items() if item[0] not in children)
        return [(GetAttrKey(name), vars(node)[name]) for name in children], static

    def unflatten(static: tuple, values: Iterable[object]) -> object:
        return _instance(kind, dict(static) | dict(zip(children, values, strict=True)))

    if not is_tree_node(kind):
        jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
