"""Labels for runs that the user has not named, from the settings in which they differ."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

from crjax.cli.config.schema import Config
from crjax.cli.display import name_scheme
from crjax.cli.plots.stored_scheme import stored_scheme
from crjax.errors import printable
from crjax.runs.stored_run import StoredRun

MOST_SETTINGS = 4  # in a label, unless it takes more to tell the curves apart
_LONGEST_VALUE = 32
Key = tuple[str, ...]
Settings = dict[Key, Any]


def automatic_labels(runs: Sequence[StoredRun]) -> list[str]:
    """A label for each run. Runs whose configs differ only in the seed get the same one."""
    each = [_settings(run) for run in runs]
    curves = _distinct(each)
    labels = _labels([runs[each.index(settings)] for settings in curves], curves)
    return [labels[curves.index(settings)] for settings in each]


def _labels(runs: Sequence[StoredRun], curves: Sequence[Settings]) -> list[str]:
    """Distinct labels for runs that are not alike."""
    is_one_per_scheme = _are_distinct([run.manifest["scheme"]["name"] for run in runs])
    if all(run.config for run in runs) and not is_one_per_scheme:
        labels = _differences(curves)
    else:
        labels = [name_scheme(stored_scheme(run)) for run in runs]
    choices = labels, [run.path.resolve().name for run in runs]
    return next(filter(_are_distinct, choices), [str(run.path) for run in runs])


def _settings(run: StoredRun) -> Settings:
    if not run.config:  # a run from Python, which is like no other
        return {("folder",): run.path.resolve()}
    # A config from before a switch existed has that switch as it is by default.
    switches = {k: x.default for k, x in Config.model_fields.items() if isinstance(x.default, bool)}
    config = run.config | {key: run.config.get(key, default) for key, default in switches.items()}
    if config.get("sampling") == "epochs" and config.get("epochs"):
        config["sampling"] = None  # it only follows from `epochs`
    config["clock"] = "simulated" if run.is_simulated else "real"
    return dict(_flattened({k: v for k, v in config.items() if k not in ("seed", "output")}))


def _flattened(block: dict[Any, Any], above: Key = ()) -> Iterator[tuple[Key, Any]]:
    """The block's values by their keys. The value of an inner block is its name, or ""."""
    for name, value in block.items():
        key = (*above, str(name))
        if isinstance(value, list) and any(isinstance(item, dict) for item in value):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            yield key, value.get("name") or ""
            yield from _flattened({k: v for k, v in value.items() if k != "name"}, key)
        else:
            yield key, value


def _differences(curves: Sequence[Settings]) -> list[str]:
    """For each curve, the settings that set it apart, as in `learning_rate=0.1, stragglers=2`."""
    keys = list(dict.fromkeys(key for settings in curves for key in settings))
    words: list[dict[Key, str]] = [{} for _ in curves]
    for key in keys:
        values = _distinct([settings.get(key) for settings in curves])
        texts = _texts(values)
        for own, found in zip(curves, words, strict=True):
            if own.get(key, "") != "" and any(_differs(key, own, other) for other in curves):
                found[key] = texts[values.index(own[key])]
    for key in reversed(keys):
        fewer = [
            {k: text for k, text in found.items() if k != key or len(found) <= MOST_SETTINGS}
            for found in words
        ]
        if _are_distinct(fewer):
            words = fewer
    named = {key for found in words for key in found}
    return [
        ", ".join(f"{_short(key, named)}={text}" for key, text in found.items()) or "default"
        for found in words
    ]


def _differs(key: Key, own: Settings, other: Settings) -> bool:
    """Whether the setting differs, other than because the blocks that hold it are of two kinds.

    That an `mlp` has `hidden` and a `linear` model does not follows from their names.
    """
    if key == ("scheme", "stragglers") and key not in other:  # a custom code has none
        return False
    kind, other_kind = own.get(key[:-1], ""), other.get(key[:-1], "")
    is_comparable = kind == other_kind or (
        own[key] is not None and (kind == "" or other.get(key) is not None)
    )
    return is_comparable and own[key] != other.get(key)


def _short(key: Key, named: set[Key]) -> str:
    """The key's last word, unless that is unclear alone, as in `delays.seconds`."""
    is_clear = key[0] in ("model", "optimizer", "scheme") and not key[-1].isdigit()
    is_unique = sum(other[-1] == key[-1] for other in named) == 1
    return printable(key[-1] if is_clear and is_unique else ".".join(key), _LONGEST_VALUE)


def _texts(values: Sequence[Any]) -> list[str]:
    """Short and distinct texts for the values of one key."""
    paths = [value for value in values if isinstance(value, str) and os.path.isabs(value)]
    shared = os.path.commonpath([os.path.dirname(path) for path in paths]) if paths else ""
    shortened = [os.path.relpath(value, shared) if value in paths else value for value in values]
    texts = [printable(_text(value), _LONGEST_VALUE) for value in shortened]
    return [
        text if texts.count(text) == 1 else f"{text} #{texts[: index + 1].count(text)}"
        for index, text in enumerate(texts)
    ]


def _text(value: Any) -> str:
    if isinstance(value, list):
        is_matrix = any(isinstance(item, list) for item in value)
        return "matrix" if is_matrix else " ".join(map(_text, value)) or "none"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _distinct(items: Sequence[Any]) -> list[Any]:
    """The items without repeats. They need not be hashable."""
    return [item for index, item in enumerate(items) if items.index(item) == index]


def _are_distinct(items: Sequence[Any]) -> bool:
    return len(_distinct(items)) == len(items)
