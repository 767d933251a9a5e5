"""`crjax data`, which shows how a file or a folder is read, without training on it."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from crjax.cli.config.loading import reading_options
from crjax.cli.config.schema import DataConfig
from crjax.errors import printable
from crjax.files.load import as_data_set, load_data
from crjax.files.options import ReadOptions
from crjax.files.prepare import DataSet, checked

_MAX_LISTED = 20
_SAMPLED_ROWS = 4096


def show(path: str, label: str | None, overrides: list[str]) -> None:
    """Prints how the data at `path` is read, its size, and its features and labels."""
    options = reading_options(overrides)
    if label is not None:
        options["label"] = label
    if os.path.isdir(Path(path).expanduser()):
        from crjax.cli.config.streamed import from_folder  # it imports JAX

        kind, found = "folder", from_folder(Path(path), DataConfig(path=path, **options))
    else:
        kind, found = "file", load_data(path, **options)
    facts = {kind: path} | _facts(as_data_set(found, ReadOptions(**options)))
    encoding = sys.stdout.encoding or "utf-8"
    for name, fact in facts.items():
        line = f"{name:<10}{printable(fact, 2000)}"
        print(line.encode(encoding, "backslashreplace").decode(encoding))


def _facts(data: DataSet) -> dict[str, str]:
    """The lines to print. Rows that stay on disk are described from a sample."""
    x, y = data.splits["training"].sample(_SAMPLED_ROWS)
    if x.dtype.kind == "O":  # numbers that were saved as text
        with suppress(TypeError, ValueError):
            x = x.astype(float)
    x, y = checked(x, y, "training")
    facts = {"read as": "; ".join(data.notes), "rows": str(len(data.splits["training"]))}
    if "test" in data.splits:
        facts["test rows"] = str(len(data.splits["test"]))
    facts["features"] = f"{' x '.join(map(str, x.shape[1:]))}, from {x.min():g} to {x.max():g}"
    if names := data.feature_names:
        more = len(names) - _MAX_LISTED
        facts["names"] = ", ".join(map(printable, names[:_MAX_LISTED]))
        if more > 0:
            facts["names"] += f" and {more} more"
    facts["labels"] = _describe_labels(y)
    if len(y) < len(data.splits["training"]):
        facts["sample"] = f"the range and the labels above are those of {len(y)} rows"
    return facts


def _describe_labels(labels: np.ndarray) -> str:
    values, counts = np.unique(labels, return_counts=True)
    if len(values) <= _MAX_LISTED:
        return ", ".join(f"{printable(v)} ({n})" for v, n in zip(values, counts, strict=True))
    return f"{len(values)} values, from {printable(values[0])} to {printable(values[-1])}"
