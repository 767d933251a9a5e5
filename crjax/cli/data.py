"""`crjax data`, which shows how a file or a folder is read, without training on it."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from crjax.cli.config.loading import reading_options
from crjax.cli.config.schema import DataConfig
from crjax.data.load import load_data
from crjax.data.prepare import checked
from crjax.data.table import Table
from crjax.errors import printable

_MAX_LISTED = 20


def show(path: str, label: str | None, overrides: list[str]) -> None:
    """Prints how the data at `path` is read, its size, and its features and labels."""
    options = reading_options(overrides)
    if label is not None:
        options["label"] = label
    if os.path.isdir(Path(path).expanduser()):
        facts = {"folder": path} | _folder_facts(path, options)
    else:
        facts = {"file": path} | _table_facts(load_data(path, **options))
    encoding = sys.stdout.encoding or "utf-8"
    for name, fact in facts.items():
        line = f"{name:<10}{printable(fact, 2000)}"
        print(line.encode(encoding, "backslashreplace").decode(encoding))


def _folder_facts(path: str, options: dict[str, Any]) -> dict[str, str]:
    """The lines to print for a folder. Rows that stay on disk are described from a sample."""
    from crjax.cli.config.streamed import from_folder, sample_table  # it imports JAX

    found = from_folder(Path(path), DataConfig(path=path, **options))
    if isinstance(found, Table):
        return _table_facts(found)
    sample = sample_table(found)
    facts = _table_facts(sample) | {"rows": str(len(found.train))}
    if found.test is not None:
        facts["test rows"] = str(len(found.test))
    if len(sample.labels) < len(found.train):
        facts["sample"] = f"the range and the labels above are those of {len(sample.labels)} rows"
    return facts


def _table_facts(table: Table) -> dict[str, str]:
    x, y = checked(table.features, table.labels, "training")
    facts = {"read as": "; ".join(table.notes), "rows": str(len(x))}
    if table.test_features is not None and table.test_labels is not None:
        facts["test rows"] = str(len(checked(table.test_features, table.test_labels, "test")[0]))
    facts["features"] = f"{' x '.join(map(str, x.shape[1:]))}, from {x.min():g} to {x.max():g}"
    if names := table.feature_names:
        more = len(names) - _MAX_LISTED
        facts["names"] = ", ".join(map(printable, names[:_MAX_LISTED]))
        facts["names"] += f" and {more} more" * (more > 0)
    facts["labels"] = _describe_labels(y)
    return facts


def _describe_labels(labels: np.ndarray) -> str:
    values, counts = np.unique(labels, return_counts=True)
    if len(values) <= _MAX_LISTED:
        return ", ".join(f"{printable(v)} ({n})" for v, n in zip(values, counts, strict=True))
    return f"{len(values)} values, from {printable(values[0])} to {printable(values[-1])}"
