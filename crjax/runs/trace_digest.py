"""A digest of a function's trace, which is the same in every process."""

import hashlib
import re
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from crjax.loss import jaxprs
from crjax.pytrees import plain

_KEPT_ENTRIES = 4096  # a larger constant is summarized


def trace_digest(trace: jaxprs.AnyJaxpr) -> str:
    """The SHA-256 of the operations and constants on which the trace's results depend."""
    program, constants = hashlib.sha256(), []

    def add_jaxpr(jaxpr: jaxprs.AnyJaxpr) -> None:
        consts = getattr(jaxpr, "consts", ())
        unseen_consts = dict(zip(map(id, jaxpr.constvars), consts, strict=False))
        # Variables are numbered in the order in which they appear, since their names may differ.
        numbers = {id(atom): number for number, atom in enumerate(jaxprs.opened(jaxpr).invars)}

        def add_atoms(atoms: Sequence[Var | Literal]) -> None:
            for atom in atoms:
                value = getattr(atom, "val", unseen_consts.pop(id(atom), None))
                if value is not None:
                    constants.append(_entries(value).tobytes())
                number = -1 if hasattr(atom, "val") else numbers.setdefault(id(atom), len(numbers))
                program.update(f"{number}:{atom.aval.str_short()},".encode())

        for equation in _live_equations(jaxpr):
            program.update(_describe(equation).encode())
            add_atoms([*equation.invars, *equation.outvars])
            for inner in jaxprs.inner_jaxprs(equation):
                add_jaxpr(inner)
        add_atoms(jaxpr.outvars)

    add_jaxpr(trace)
    return hashlib.sha256(b"".join([program.digest(), *constants])).hexdigest()


def _live_equations(jaxpr: jaxprs.AnyJaxpr) -> list[JaxprEqn]:
    """The equations that the results depend on."""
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
