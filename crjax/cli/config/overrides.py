"""Applying `key=value` overrides to the settings of a config's file."""

from collections.abc import Collection, Sequence
from typing import Any

from crjax.cli.config.yaml_text import MARK_KEYS, MAX_DEPTH, PATH_KEYS, parse
from crjax.coding.parent_codes import CODES
from crjax.errors import InputError
from crjax.simulation.blocks import DELAYS_BLOCKS, delays_kind

Settings = dict[str, Any]
_NAMED_BLOCKS = ("data", "model", "optimizer", "scheme", "delays")


def parse_override(override: str) -> tuple[str, object]:
    """The dotted key and the value of `key=value`."""
    key, equals, text = override.partition("=")
    if not equals or not all(key.split(".")):
        raise InputError(f"{override!r} is not an override. Write key=value, as in scheme.depth=1.")
    if key.count(".") >= MAX_DEPTH:
        raise InputError(f"An override is nested over {MAX_DEPTH} levels deep. Flatten it.")
    is_mark = key in MARK_KEYS and len(text) == 1  # a bare comma, bar or tab is not YAML
    is_path = key in PATH_KEYS and text not in ("", "null")
    return key, text if is_path or is_mark else parse(text, f"The value of {key}", key)


def apply_overrides(settings: Settings, overrides: Sequence[str]) -> None:
    """Sets the overrides' keys, and drops the file's keys that they leave without effect."""
    # Blocks come before their keys, or `optimizer=sgd` would undo `optimizer.learning_rate=1`.
    changes = dict(sorted(map(parse_override, overrides), key=lambda pair: pair[0].count(".")))
    for given in settings, changes:
        for name in given.keys() & _NAMED_BLOCKS:
            given[name] = _as_block(given[name])
    _drop_alternatives(settings, changes)
    for key, value in changes.items():
        _assign(settings, key, value)
    if "delays.name" in changes and "delays" not in changes:
        drop_unused_delays(settings, keep=changes)
    changes_code = any(key.startswith(("scheme.code", "scheme.name")) for key in changes)
    if changes_code and not changes.keys() & {"scheme", "scheme.stragglers"}:
        drop_unused_stragglers(settings)


def drop_unused_delays(settings: Settings, keep: Collection[str] = ()) -> None:
    """Drops the keys that belong to another kind of delays, unless `keep` has them."""
    delays = settings.get("delays")
    if isinstance(delays, dict):
        known = {key for kind in DELAYS_BLOCKS.values() for key in kind.model_fields}
        unused = known - delays_kind(delays).model_fields.keys()
        settings["delays"] = {
            key: value
            for key, value in delays.items()
            if key not in unused or f"delays.{key}" in keep
        }


def drop_unused_stragglers(settings: Settings) -> None:
    """Drops `scheme.stragglers` if the scheme has a `Code`, which decides that itself."""
    scheme = settings.get("scheme")
    if isinstance(scheme, dict):
        code = _as_block(scheme.get("code"))
        is_custom = isinstance(code, dict) and code.get("name") not in list(CODES)
        if is_custom and scheme.get("name") in (None, "cr", "gc"):
            settings["scheme"] = scheme | {"stragglers": None}


def _as_block(value: Any) -> Any:
    """A block that was given by its name alone, as in `model: mlp`, in its long form."""
    return {"name": value} if isinstance(value, str) else value


def _drop_alternatives(settings: Settings, changes: Settings) -> None:
    """Drops the file's keys in whose place an override gives another, as `epochs` for `steps`."""
    if changes.get("steps") and settings.pop("epochs", None):
        settings["sampling"] = settings.get("sampling") or "epochs"
    if changes.get("epochs"):
        settings.pop("steps", None)
    data = settings.get("data")
    if changes.get("data.path") and isinstance(data, dict) and data.get("name") == "digits":
        del data["name"]
    for name, pair in ("scheme", ("workers", "depth")), ("delays", ("path", "slowdowns")):
        for key, other in pair, pair[::-1]:
            if changes.get(f"{name}.{key}") and isinstance(settings.get(name), dict):
                settings[name].pop(other, None)


def _assign(settings: Settings, key: str, value: object) -> None:
    """Sets a dotted key, and makes the blocks on the way to it."""
    *parents, last = key.split(".")
    for parent in parents:
        inner = settings.get(parent)
        if parent == "code":  # as in `scheme.code.copies=3`
            inner = _as_block(inner)
        # A copy, since a YAML alias may share this block with another key.
        settings[parent] = dict(inner) if isinstance(inner, dict) else {}
        settings = settings[parent]
    settings[last] = value
