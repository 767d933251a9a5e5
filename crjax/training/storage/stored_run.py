"""Reading a run folder. `load_run`, plots, sweeps and continued runs all read through this."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from crjax.errors import InputError
from crjax.training.storage.folder import is_abandoned, read_manifest


class StoredRun:
    """A run as its folder holds it. Reading runs none of its code, and changes nothing.

    Raises:
        InputError: if the folder holds no run.
    """

    def __init__(self, path: Path) -> None:
        was_abandoned = is_abandoned(path)
        self.path, self.manifest = path, read_manifest(path)
        # Asked before and after, since the run may have just ended, or just begun.
        if self.manifest.get("status") == "running" and was_abandoned and is_abandoned(path):
            self.manifest["status"] = "killed"
        if "scheme" not in self.manifest and self.config:
            self.manifest["scheme"] = self.config["scheme"]

    @property
    def status(self) -> str:
        """One of running, finished, failed, interrupted and killed."""
        return self.manifest.get("status", "killed")

    @property
    def is_simulated(self) -> bool:
        return self.manifest.get("transport") == "simulated"

    @cached_property
    def metrics(self) -> list[dict[str, Any]]:
        """The complete lines of the metrics. A live or killed run may end in part of a line."""
        file = self.path / "metrics.jsonl"
        try:
            lines = file.read_bytes().split(b"\n")[:-1]
            return [json.loads(line, object_hook=_null_as_nan) for line in lines]
        except (OSError, ValueError) as error:
            raise InputError(f"{file} cannot be read ({error}). Restore it.") from None

    @cached_property
    def config(self) -> dict[str, Any] | None:
        """The config with its defaults filled in, or None for a run from Python."""
        file = self.path / "config.yaml"
        if not file.exists():
            return None
        try:
            return dict(YAML(typ="safe").load(file))
        except (OSError, YAMLError, TypeError, ValueError):
            raise InputError(f"{file} cannot be read. Restore it.") from None


def _null_as_nan(line: dict[str, Any]) -> dict[str, Any]:
    if line.keys() >= {"rank", "parent", "host"}:  # in a placement, null means that there is none
        return line
    return {key: math.nan if value is None else value for key, value in line.items()}
