"""A run's identity: all that decides what its parameters mean, and what they minimise.

Another version of a package may trace a loss in another way, or round computed data in its last
digits. So a record has both digests, which decide while the packages are the same, and values,
which are compared with a tolerance.
"""

import ast
import hashlib
import importlib.resources
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from crjax.errors import log, printable
from crjax.loss.flax_models.split_model import model_part, own_part
from crjax.loss.layout import named_arrays
from crjax.loss.problem import Problem
from crjax.pytrees import PyTree
from crjax.rows.identity import fingerprint, has_fingerprint
from crjax.runs.loss_identity import LossIdentity
from crjax.runs.state import TrainingState

Record = dict[str, Any]
"""An identity as JSON holds it. docs/run-folder.md gives its keys."""


@dataclass(frozen=True)
class RunDescription:
    """What a config says of its run, beyond the arguments of `crjax.train`."""

    config: str | None = None
    """The text of config.yaml."""
    preprocessing: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The arrays of preprocessing.npz."""
    model: Mapping[str, Any] | None = None
    """Its `model` block, with the other keys that decide the loss."""
    features: list[str] | None = None
    modules: Mapping[str, Path] = field(default_factory=dict)
    """The files of the user's code, by paths such as `my_package/model.py`."""
    others: Mapping[str, PyTree] = field(default_factory=dict)
    """Arrays that decide its metrics, such as test rows, which a resumed run may change."""


FROM_PYTHON = RunDescription()


class RunIdentity:
    """The identity of a run on this problem, for states like `like`.

    Args:
        given_loss: the user's own function, which the problem's may wrap.
        trace: the file of its delays, if they have one.
        earlier: the identity before a callback changed the problem, whose work is reused.
    """

    def __init__(
        self,
        problem: Problem,
        like: TrainingState,
        description: RunDescription,
        given_loss: Any,
        trace: Path | None,
        earlier: "RunIdentity | None" = None,
    ) -> None:
        self.problem, self.description, self.given_loss = problem, description, given_loss
        self.data = problem.arrays_for(like.params, like.state).tree
        self.loss: LossIdentity = LossIdentity(
            problem, self.data, like, earlier.loss if earlier else None
        )
        classes = description.preprocessing.get("classes")
        in_state = named_arrays(model_part(like.state))
        self.has_model_state = bool(in_state)
        self._base = {
            name: leaf
            for name, leaf in base_arrays(model_part(problem.frozen)).items()
            if name not in in_state
        }
        files = dict(description.modules) | ({"the trace": trace} if trace else {})
        self.record: Record = {
            "packages": _packages_digest(),
            "data": fingerprint(self.data),
            "group_size": problem.group_size,
            "model": description.model,
            "loss": self.loss.digest,
            "classes": None if classes is None else classes.tolist(),
            "features": description.features,
            "files": {name: _file_digests(path) for name, path in files.items()},
        }
        if earlier:
            self.record["files"] |= earlier.record["files"]  # as they were when they were read
        for key, trees in ("base", self._base), ("others", description.others):
            self.record[key] = (
                earlier.record[key] if earlier else {x: fingerprint(trees[x]) for x in trees}
            )
        if earlier and earlier.problem.version.frozen == problem.version.frozen:
            self.record["frozen"] = earlier.record["frozen"]
        else:
            self.record["frozen"] = fingerprint(own_part(problem.frozen))

    def record_at(self, state: TrainingState, quickly: bool = False) -> Record:
        """The record for a checkpoint of this state, with the loss's values there.

        With `quickly`, those are left out if they would need a compilation.
        """
        try:
            if self.loss.is_compiled or not quickly:
                return self.record | {"loss_values": self.loss.values(state)}
        except Exception as error:  # the checkpoint matters more
            log.warning("This checkpoint cannot record the loss's values: %.200s", error)
        return self.record

    def has_other_packages(self, stored: Record) -> bool:
        return stored["packages"] != self.record["packages"]

    def parameter_mismatch(self, stored: Record) -> str | None:
        """Why the stored run's parameters do not fit this run, in words, or None if they do."""
        old, new = stored.get("classes"), self.record["classes"]
        if old and new and old != new:
            return f"the classes {printable(old, 200)}, and not {printable(new, 200)}"
        positions = {name: index for index, name in enumerate(stored.get("features") or ())}
        names = self.record["features"] or ()
        moved = [name for index, name in enumerate(names) if positions.get(name, index) != index]
        if moved and names != stored["features"]:
            return f"the feature {printable(moved[0])} in another place"
        name = changed_base_array(stored, self._base)
        return name and f"other values in the frozen parameter {name}"

    def input_difference(self, stored: Record, upgraded: bool) -> str | None:
        """The first input that differs from the stored run's, in words, or None."""
        inputs = {"data": self.data, "frozen": own_part(self.problem.frozen)}
        for key, tree in inputs.items():
            if not has_fingerprint(tree, stored[key], self.record[key], exact=not upgraded):
                return "other data" if key == "data" else "other frozen arrays"
        if stored["group_size"] != self.problem.group_size:
            return f"another model, with group_size={stored['group_size']}"
        if stored["model"] and self.description.model not in (None, stored["model"]):
            return "another model or loss"
        for name, digests in self.record["files"].items():
            if set(stored["files"].get(name, digests)).isdisjoint(digests):
                return f"another version of {name}"
        return None

    def metric_mismatch(self, stored: Record | None, suffix: str = "") -> str | None:
        """Why the stored run's metrics cannot be compared with this run's, in words, or None.

        It looks only at the `others` whose names end in `suffix`.
        """
        for name, tree in self.description.others.items():
            old = stored["others"].get(name) if stored and name.endswith(suffix) else None
            if old and not has_fingerprint(tree, old, self.record["others"][name], exact=False):
                return f"other {name}"
        return None

    def has_other_loss(self, stored: Record, state: TrainingState | None, upgraded: bool) -> bool:
        """Whether the loss differs from the stored run's, whose checkpoint has this state."""
        is_same_trace, values = stored["loss"] == self.loss.digest, stored.get("loss_values")
        if state is None:
            return not (is_same_trace or upgraded)
        if not (values and (is_same_trace or upgraded)):
            return not is_same_trace
        # Equal digests do not cover a custom backward pass, or a host callback.
        return not self.loss.has_values(values, state)


def base_arrays(tree: PyTree) -> dict[str, PyTree]:
    """A model's arrays under the names that `base` has for them, whatever the kind of model."""
    return {name.removeprefix("params/"): leaf for name, leaf in named_arrays(tree).items()}


def changed_base_array(stored: Record, arrays: Mapping[str, PyTree]) -> str | None:
    """The name of an array that the stored run's model had frozen, with other values."""
    for name, old in stored.get("base", {}).items():
        array = arrays.get(name)
        # Another machine may round the model's first values in another way.
        if array is not None and not has_fingerprint(array, old, fingerprint(array), exact=False):
            return name
    return None


def _file_digests(path: Path) -> list[str]:
    """A digest of the file, and for Python code also one that ignores comments and layout.

    One equal digest is enough, since the second may depend on the version of Python.
    """
    forms = [path.read_bytes()]
    if path.suffix == ".py":
        forms.append(ast.unparse(ast.parse(forms[0])).encode())
    return [hashlib.sha256(form).hexdigest() for form in forms]


@cache
def _packages_digest() -> str:
    """A digest of the versions of all packages, and of crjax's code, which may be unreleased."""
    versions = sorted(found.name for folder in sys.path for found in Path(folder).glob("*-info"))
    digest = hashlib.sha256(repr([sys.version, *dict.fromkeys(versions)]).encode())
    for file in sorted(Path(str(importlib.resources.files("crjax"))).rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
