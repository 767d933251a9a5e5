"""Whether a worker computes what the caller would.

A pickle names the modules that the loss uses, and each worker imports its own copies. So the
caller and the workers trace the same function and compare the traces, which holds for any rows
and parameters. Where traces cannot settle it, they all evaluate the function on the same few rows.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from crjax.gradient import jaxprs
from crjax.gradient.checks.samples import differ, perturbed, telling_rows, tolerances
from crjax.gradient.dataset import batch_shapes, take
from crjax.gradient.inputs import plain
from crjax.gradient.layout import PyTree
from crjax.gradient.objective import Objective, OptimizerStep

ROWS = 8
Mismatch = tuple[str, int | None]  # the evidence, and which constant it is about
UNSURE: Mismatch = ("unsure", None)
_KEPT_ENTRIES = 4096  # of a large constant
_PACKAGES = ("jax", "jaxlib", "numpy", "flax", "optax", "equinox")
_CAUSES = (
    "Workers import your modules afresh, so they miss what the program has changed in one, and "
    "may find another copy of it. Give such a setting to the loss through a closure or "
    "functools.partial, and keep the same code and versions on every host."
)


class _Constant(NamedTuple):
    entries: np.ndarray
    user: Any = None  # the equation, which stays with the caller

    def __reduce__(self) -> Any:
        return _Constant, (self.entries,)


class Trace(NamedTuple):
    """The operations and constants on which a function's results depend."""

    program: bytes  # a digest of all but the constants
    constants: list[_Constant]
    opaque: bool  # it calls Python, which no trace shows


@dataclass(frozen=True)
class LossFingerprint:
    """What the caller's code computes, for a worker to hold its own against."""

    trace: Trace
    versions: dict[str, str]
    shapes: tuple[Any, ...]
    sample: tuple[Any, ...] | None = None
    results: Any = None

    @classmethod
    def of(
        cls, objective: Objective, optimizer_step: OptimizerStep | None, data: PyTree
    ) -> "LossFingerprint":
        rows = objective.loss.group_size or ROWS
        ids = jax.ShapeDtypeStruct((rows,), np.uint32)
        shapes = objective.inputs.shapes, batch_shapes(jax.tree.leaves(data), rows), ids
        return cls(trace_of(_work(objective, optimizer_step), shapes), _versions(), shapes)

    def with_numbers(
        self,
        objective: Objective,
        optimizer_step: OptimizerStep | None,
        sent: list[Any],
        frozen: list[Any],
        data: PyTree,
    ) -> "LossFingerprint":
        columns, random = jax.tree.leaves(data), np.random.default_rng(0)
        ids = telling_rows(columns, len(columns[0]), self.shapes[2].size, random)
        sample = perturbed(objective.inputs, sent, random, True), take(columns, ids), ids
        return replace(
            self, sample=sample, results=_evaluate(objective, optimizer_step, frozen, *sample)
        )

    def mismatch(
        self, objective: Objective, optimizer_step: OptimizerStep | None, frozen: list[Any]
    ) -> Mismatch | None:
        """On a worker: how its code differs, None if it does not, or UNSURE without numbers."""
        own = trace_of(_work(objective, optimizer_step), self.shapes)
        if own.program == self.trace.program:
            pairs = zip(self.trace.constants, own.constants, strict=True)
            for index, ((theirs, _), (ours, _)) in enumerate(pairs):
                if not _alike(theirs, ours):
                    place = np.argmax(theirs != ours)
                    contrast = f"It has {ours[place]} where the caller has {theirs[place]}."
                    return contrast + self._other_versions(), index
            if not own.opaque:
                return None
        if self.sample is None:
            return UNSURE
        results = _evaluate(objective, optimizer_step, frozen, *self.sample)
        tolerance = tolerances(objective.coarsest_bits)[0]
        for expected, actual in zip(self.results, results, strict=True):
            if differ(expected, actual, tolerance * np.abs(expected).max(initial=0)):
                return f"It gets other results from the same rows.{self._other_versions()}", None
        return None

    def explain(self, mismatch: Mismatch) -> str:
        """On the caller, which knows the lines."""
        evidence, index = mismatch
        lines = "" if index is None else jaxprs.source_lines(self.trace.constants[index].user)
        return f"{evidence}{lines}\n{_CAUSES}"

    def _other_versions(self) -> str:
        return "".join(
            f" It has {name} {own}, and the caller {theirs}."
            for name, own in _versions().items()
            if (theirs := self.versions.get(name, own)) != own
        )


def _work(objective: Objective, optimizer_step: OptimizerStep | None) -> Callable[..., list[Any]]:
    """All that a worker computes with the user's code."""

    def work(leaves: list[Any], batch: list[Any], ids: Any) -> list[Any]:
        weights = jnp.ones(len(ids), objective.dtype)
        sums = jnp.concatenate(objective.coded_gradient(leaves, np.uint32(0), batch, ids, weights))
        results = objective.message.views(sums)
        if optimizer_step:
            results += objective.stepped(
                optimizer_step, leaves, optimizer_step.state, sums, len(ids)
            )[0]
        return results

    return work


def _evaluate(
    objective: Objective,
    optimizer_step: OptimizerStep | None,
    frozen: list[Any],
    sent: list[Any],
    *rows: Any,
) -> list[np.ndarray]:
    with jax.default_matmul_precision("highest"):
        return jax.device_get(jax.jit(_work(objective, optimizer_step))(sent + frozen, *rows))


def trace_of(function: Callable[..., Any], shapes: tuple[Any, ...]) -> Trace:
    """What `function` computes from arguments of these shapes, comparable between processes."""
    jaxpr = jax.make_jaxpr(function)(*shapes)
    program, constants, names = hashlib.sha256(), [], set()

    def read(jaxpr: Any, caller: Any) -> None:
        """Only what the results depend on: a rank may well print what the others do not."""
        needed, live = {id(atom) for atom in jaxpr.outvars}, []
        for equation in reversed(jaxpr.eqns):
            if not needed.isdisjoint(map(id, equation.outvars)):
                needed.update(map(id, equation.invars))
                live.append(equation)
        held = dict(zip(map(id, jaxpr.constvars), getattr(jaxpr, "consts", ()), strict=False))
        numbers = {id(atom): number for number, atom in enumerate(jaxprs.opened(jaxpr).invars)}

        def note(atoms: list[Any], user: Any) -> None:
            for atom in atoms:
                if (value := getattr(atom, "val", held.pop(id(atom), None))) is not None:
                    constants.append(_Constant(_entries(value), user))
                number = -1 if hasattr(atom, "val") else numbers.setdefault(id(atom), len(numbers))
                program.update(f"{number}:{atom.aval.str_short()},".encode())

        for equation in reversed(live):
            names.add(equation.primitive.name)
            program.update(_describe(equation).encode())
            note([*equation.invars, *equation.outvars], caller or equation)
            for inner in jaxprs.inner_jaxprs(equation):
                read(inner, caller or (equation if jaxprs.is_jax_own(inner) else None))
        note(jaxpr.outvars, caller)

    read(jaxpr, None)
    return Trace(program.digest(), constants, any("callback" in name for name in names))


def _describe(equation: Any) -> str:
    plain = {
        name: param
        for name, param in sorted(equation.params.items())
        if not callable(param) and "jaxpr" not in name and name != "branches"
    }
    return re.sub(r" at 0x\w+", "", f"{equation.primitive.name}{plain}")


def _entries(constant: Any) -> np.ndarray:
    flat = np.asarray(plain(constant)).ravel()
    if flat.dtype == jax.dtypes.float0 or len(flat) <= _KEPT_ENTRIES:
        return flat
    # Sums of magnitudes, so that every entry counts and no rounding is magnified.
    blocks = np.array_split(flat, _KEPT_ENTRIES // 16)
    sizes = [np.abs(block).sum(dtype=float) for block in blocks]
    return np.append(flat[:: len(flat) // _KEPT_ENTRIES], sizes)


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Another CPU may round the last digits of a constant in another way."""
    if first.tobytes() == second.tobytes():
        return True
    if not jnp.issubdtype(first.dtype, jnp.inexact):
        return False
    first, second = first.astype(complex), second.astype(complex)
    usual = np.median(np.abs(first[np.isfinite(first)])) if np.isfinite(first).any() else 0
    return bool(np.allclose(first, second, 1e-6, 1e-6 * usual, equal_nan=True))


def _versions() -> dict[str, str]:
    loaded = (name for name in _PACKAGES if name in sys.modules)
    return {name: getattr(sys.modules[name], "__version__", "?") for name in loaded}
