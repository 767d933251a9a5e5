"""Checks that a worker's copy of the loss computes the same as the caller's.

A pickle names the modules that the loss uses, and each worker imports its own copies. So the
caller and the workers trace the same function and compare the traces. Equal traces agree for
all rows and parameters. If the traces differ in their operations, or call back into Python, they
prove nothing, and all ranks evaluate the function on the same few rows instead.
"""

import hashlib
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from crjax.gradient import jaxprs
from crjax.gradient.checks.samples import differ, perturbed, sample_rows, tolerances
from crjax.gradient.dataset import batch_shapes, take
from crjax.gradient.inputs import plain
from crjax.gradient.layout import Leaves, PyTree
from crjax.gradient.objective import Objective, OptimizerStep
from crjax.protocol.messages import Mismatch

ROWS = 8
_KEPT_ENTRIES = 4096  # a larger constant is summarized
_PACKAGES = ("jax", "jaxlib", "numpy", "flax", "optax", "equinox")
_USUAL_CAUSES = (
    "Workers import your modules afresh, so they miss what the program has changed in one, and "
    "may find another copy of it. Give such a setting to the loss through a closure or "
    "functools.partial, and keep the same code and versions on every host."
)


UNSURE = Mismatch("unsure")
"""A worker's answer when the traces prove nothing and the fingerprint has no results."""


class Constant(NamedTuple):
    """A constant in a trace."""

    entries: np.ndarray
    used_by: JaxprEqn | None = None  # not pickled: only the caller shows source lines

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Constant, (self.entries,)


class Trace(NamedTuple):
    """The operations and constants on which a function's results depend."""

    program: bytes  # a digest of everything but the constants
    constants: list[Constant]
    has_callbacks: bool  # it calls Python code, which no trace shows


class _Sample(NamedTuple):
    """The arguments on which all ranks evaluate the loss. Each adds its own frozen arrays."""

    sent: Leaves
    batch: Leaves
    ids: np.ndarray


@dataclass(frozen=True)
class LossFingerprint:
    """What the caller's loss and optimizer compute, for a worker to compare its own with."""

    trace: Trace
    versions: dict[str, str]  # of the libraries that are loaded
    shapes: tuple[Leaves, Leaves, jax.ShapeDtypeStruct]  # of the inputs, a batch and its rows' ids
    sample: _Sample | None = None
    results: Sequence[np.ndarray] = ()  # for the sample

    @classmethod
    def of(
        cls, objective: Objective, optimizer_step: OptimizerStep | None, data: PyTree
    ) -> "LossFingerprint":
        """A fingerprint with only the trace, which needs no compilation."""
        rows = objective.loss.group_size or ROWS
        ids = jax.ShapeDtypeStruct((rows,), np.uint32)
        shapes = objective.inputs.shapes, batch_shapes(jax.tree.leaves(data), rows), ids
        trace = trace_of(_worker_function(objective, optimizer_step), shapes)
        return cls(trace, _versions(), shapes)

    def with_results(
        self,
        objective: Objective,
        optimizer_step: OptimizerStep | None,
        sent: Leaves,
        frozen: Leaves,
        data: PyTree,
    ) -> "LossFingerprint":
        """This fingerprint, with the results for a few rows and for parameters close to `sent`."""
        columns, random = jax.tree.leaves(data), np.random.default_rng(0)
        ids = sample_rows(columns, self.shapes[2].size, random)
        nearby = perturbed(objective.inputs, sent, random, keep_signs=True)
        sample = _Sample(nearby, take(columns, ids), ids)
        results = _evaluate(objective, optimizer_step, frozen, sample)
        return replace(self, sample=sample, results=results)

    def mismatch(
        self, objective: Objective, optimizer_step: OptimizerStep | None, frozen: Leaves
    ) -> Mismatch | None:
        """How this process's code differs from the fingerprint: None if not at all, or `UNSURE`."""
        own = trace_of(_worker_function(objective, optimizer_step), self.shapes)
        if own.program == self.trace.program:
            pairs = zip(self.trace.constants, own.constants, strict=True)
            for index, ((callers, _), (ours, _)) in enumerate(pairs):
                if not _nearly_equal(callers, ours):
                    first = np.argmax(callers != ours)
                    evidence = f"It has {ours[first]} where the caller has {callers[first]}."
                    return Mismatch(evidence + self._other_versions(), constant=index)
            if not own.has_callbacks:
                return None
        if self.sample is None:
            return UNSURE
        results = _evaluate(objective, optimizer_step, frozen, self.sample)
        tolerance = tolerances(objective.coarsest_bits).values
        for expected, actual in zip(self.results, results, strict=True):
            if differ(expected, actual, tolerance * np.abs(expected).max(initial=0)):
                evidence = "It gets other results from the same rows."
                return Mismatch(evidence + self._other_versions())
        return None

    def explain(self, mismatch: Mismatch) -> str:
        """A worker's evidence, with the caller's source lines and the usual causes."""
        evidence, index = mismatch
        lines = "" if index is None else jaxprs.source_lines(self.trace.constants[index].used_by)
        return f"{evidence}{lines}\n{_USUAL_CAUSES}"

    def _other_versions(self) -> str:
        return "".join(
            f" It has {name} {own}, and the caller {theirs}."
            for name, own in _versions().items()
            if (theirs := self.versions.get(name, own)) != own
        )


def _worker_function(
    objective: Objective, optimizer_step: OptimizerStep | None
) -> Callable[[Leaves, Leaves, jax.Array], list[jax.Array]]:
    """One function that does all that a worker computes with the user's code."""

    def compute(leaves: Leaves, batch: Leaves, ids: jax.Array) -> list[jax.Array]:
        weights = jnp.ones(len(ids), objective.dtype)
        sums = jnp.concatenate(objective.coded_gradient(leaves, np.uint32(0), batch, ids, weights))
        results = objective.sum_layout.views(sums)
        if optimizer_step:
            state = optimizer_step.state
            results += objective.apply_update(optimizer_step, leaves, state, sums, len(ids))[0]
        return results

    return compute


def _evaluate(
    objective: Objective, optimizer_step: OptimizerStep | None, frozen: Leaves, sample: _Sample
) -> list[np.ndarray]:
    compute = jax.jit(_worker_function(objective, optimizer_step))
    with jax.default_matmul_precision("highest"):
        return jax.device_get(compute(sample.sent + frozen, sample.batch, sample.ids))


def trace_of(function: Callable[..., PyTree], shapes: Sequence[PyTree]) -> Trace:
    """What `function` computes from arguments of these shapes, comparable between processes."""
    program, constants, primitives = hashlib.sha256(), [], set()

    def add_jaxpr(jaxpr: jaxprs.AnyJaxpr, caller: JaxprEqn | None) -> None:
        consts = getattr(jaxpr, "consts", ())
        unseen_consts = dict(zip(map(id, jaxpr.constvars), consts, strict=False))
        # Variables are numbered in the order in which they appear, since their names may differ.
        numbers = {id(atom): number for number, atom in enumerate(jaxprs.opened(jaxpr).invars)}

        def add_atoms(atoms: Sequence[Var | Literal], used_by: JaxprEqn | None) -> None:
            for atom in atoms:
                if (value := getattr(atom, "val", unseen_consts.pop(id(atom), None))) is not None:
                    constants.append(Constant(_entries(value), used_by))
                number = -1 if hasattr(atom, "val") else numbers.setdefault(id(atom), len(numbers))
                program.update(f"{number}:{atom.aval.str_short()},".encode())

        for equation in _live_equations(jaxpr):
            primitives.add(equation.primitive.name)
            program.update(_describe(equation).encode())
            add_atoms([*equation.invars, *equation.outvars], caller or equation)
            for inner in jaxprs.inner_jaxprs(equation):
                add_jaxpr(inner, caller or (equation if jaxprs.is_from_jax(inner) else None))
        add_atoms(jaxpr.outvars, caller)

    add_jaxpr(jax.make_jaxpr(function)(*shapes), caller=None)
    has_callbacks = any("callback" in name for name in primitives)
    return Trace(program.digest(), constants, has_callbacks)


def _live_equations(jaxpr: jaxprs.AnyJaxpr) -> list[JaxprEqn]:
    """The equations that the results depend on. One rank may print what the others do not."""
    needed, live = {id(atom) for atom in jaxpr.outvars}, []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            live.append(equation)
    return live[::-1]


def _describe(equation: JaxprEqn) -> str:
    """The primitive and its parameters, without what differs between processes."""
    params = {
        name: param
        for name, param in sorted(equation.params.items())
        if not callable(param) and "jaxpr" not in name and name != "branches"
    }
    return re.sub(r" at 0x\w+", "", f"{equation.primitive.name}{params}")


def _entries(constant: ArrayLike) -> np.ndarray:
    """All the entries of a small constant, and a summary of a large one."""
    flat = np.asarray(plain(constant)).ravel()
    if flat.dtype == jax.dtypes.float0 or len(flat) <= _KEPT_ENTRIES:
        return flat
    # Sums of magnitudes, so that every entry counts and no rounding is magnified.
    blocks = np.array_split(flat, _KEPT_ENTRIES // 16)
    sizes = [np.abs(block).sum(dtype=float) for block in blocks]
    return np.append(flat[:: len(flat) // _KEPT_ENTRIES], sizes)


def _nearly_equal(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two constants agree up to the last digits, in which CPUs may differ."""
    if first.tobytes() == second.tobytes():
        return True
    if not jnp.issubdtype(first.dtype, jnp.inexact):
        return False
    first, second = first.astype(complex), second.astype(complex)
    usual = np.median(np.abs(first[np.isfinite(first)])) if np.isfinite(first).any() else 0
    return bool(np.allclose(first, second, rtol=1e-6, atol=1e-6 * usual, equal_nan=True))


def _versions() -> dict[str, str]:
    loaded = (name for name in _PACKAGES if name in sys.modules)
    return {name: getattr(sys.modules[name], "__version__", "?") for name in loaded}
