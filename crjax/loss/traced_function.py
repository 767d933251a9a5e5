"""A function that the caller traces once, and that then computes the same in every process."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

from crjax.errors import Disagreement, log
from crjax.loss.jaxprs import unoptimized_jit
from crjax.loss.recent import Recent
from crjax.pytrees import Leaves, PyTree

PICKLED_LOSS_ADVICE = (
    "A loss that calls back into Python, as jax.debug.print does, is pickled, and each worker "
    "imports its own copy of your modules. Keep the same code and versions on every host, and give "
    "settings to the loss through a closure or functools.partial."
)
_kept: Recent[Any] = Recent()
"""The exported functions that this process has jitted, by their digests."""


class TracedFunction:
    """A function from lists of arrays to a list of arrays, traced for arguments of fixed shapes.

    It travels as the result of `jax.export`, so a worker needs none of the code behind it. A
    function that cannot be exported, such as one that calls back into Python, is pickled instead.
    The worker then traces it too, and refuses it unless that gives the same program.

    Attributes:
        digest: identifies the operations and constants, wherever in the source they came from.
        results: their shapes and dtypes.
    """

    def __init__(
        self, function: Callable[..., Leaves], shapes: Sequence[PyTree], platforms: Sequence[str]
    ) -> None:
        self._shapes = shapes
        self._serialized: bytearray | None = None
        self._function: Callable[..., Leaves] | None = None
        jitted = _new_jit(function)
        traced = jitted.trace(*shapes)
        self.results: Leaves = traced.out_info
        try:
            self._serialized = jax.export.export(jitted, platforms=platforms)(*shapes).serialize()
        except (NotImplementedError, ValueError) as error:  # a callback, or a foreign call
            log.debug("A function cannot be exported, and is pickled instead: %s", error)
            self._function, self.digest, self.plain = function, _digest(traced), _rerun(traced)
        else:
            self.digest = _digest(jax.jit(self.plain).trace(*shapes), platforms[0])

    def __getstate__(self) -> dict[str, object]:
        sent = "_shapes", "_serialized", "_function", "digest"
        return {name: vars(self)[name] for name in sent}

    @property
    def is_exported(self) -> bool:
        return self._serialized is not None

    @cached_property
    def plain(self) -> Callable[..., Leaves]:
        """The function, for use under a `jit`.

        Raises:
            Disagreement: if a pickled function gives another program here than in the caller.
        """
        if self._serialized is not None:
            return _imported(self._serialized)
        assert self._function
        traced = _new_jit(self._function).trace(*self._shapes)
        if _digest(traced) != self.digest:
            raise Disagreement(f"the loss traces to another program. {PICKLED_LOSS_ADVICE}")
        return _rerun(traced)

    @cached_property
    def jitted(self) -> Any:
        """The function under `jit`. This process compiles an exported program only once."""
        return self._kept(jax.jit)

    @cached_property
    def adding(self) -> Any:
        """Like `jitted`, but it first takes a total, to which it adds the results in place.

        The next argument says whether the total has any terms. If not, its values are ignored.
        """
        return self._kept(_jit_adding)

    @cached_property
    def in_place(self) -> Any:
        """Like `jitted`, but the results may overwrite its first argument."""
        return self._kept(_jit_in_place)

    @cached_property
    def unoptimized(self) -> Any:
        """Like `jitted`, but quicker to compile and slower to run."""
        return self._kept(unoptimized_jit)

    def _kept(self, jit: Callable[..., Any]) -> Any:
        if not self.is_exported:  # its digest does not cover the Python code that it calls
            return jit(self.plain)
        return _kept.get((self.digest, jit), lambda: jit(self.plain))


def own_platform() -> str:
    """The kind of device that this process computes on, as `jax.export` names it."""
    return jax.export.default_export_platform()


def _imported(serialized: bytearray) -> Callable[..., Leaves]:
    exported = jax.export.deserialize(serialized)
    if exported.platforms == ("cpu",) and b"lapack" not in exported.mlir_module_serialized:
        # JAX imports SciPy's LAPACK for any program for CPUs, which slows a rank's start.
        unchecked = (jax.export.DisabledSafetyCheck.platform(),)
        exported = replace(exported, platforms=("any",), disabled_safety_checks=unchecked)
    return exported.call


def _jit_in_place(function: Callable[..., Leaves]) -> Any:
    return jax.jit(function, donate_argnums=0)


def _jit_adding(function: Callable[..., Leaves]) -> Any:
    def add_to_total(total: Leaves, has_terms: jax.Array, *arguments: PyTree) -> Leaves:
        pairs = zip(total, function(*arguments), strict=True)
        return [jax.lax.select(has_terms, old + new, new) for old, new in pairs]

    return _jit_in_place(add_to_total)


def _new_jit(function: Callable[..., Leaves]) -> Any:
    """`jax.jit` of a new function object, for which JAX cannot reuse an earlier trace."""
    return jax.jit(lambda *arguments: function(*arguments))


def _rerun(traced: jax.stages.Traced) -> Callable[..., Leaves]:
    """A function that repeats the trace, and never calls the code behind it again."""
    flat = jaxpr_as_fun(traced.jaxpr)
    return lambda *arguments: flat(*jax.tree.leaves(arguments))


def _digest(traced: jax.stages.Traced, platform: str = "cpu") -> bytes:
    text = traced.lower(lowering_platforms=(platform,)).as_text()  # it has no source locations
    return hashlib.sha256(text.encode()).digest()
