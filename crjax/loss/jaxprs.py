"""Tools for tracing: JAX's settings, a jaxpr's equations, and the source lines behind them."""

import linecache
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr

from crjax.pytrees import Leaves, PyTree

AnyJaxpr = Jaxpr | ClosedJaxpr

_CRJAX_FOLDER = str(Path(__file__).parent.parent)
_JAX_FOLDER = str(Path(jax.__file__).parent)
_LIBRARY = re.compile(r"(site|dist)-packages|[/\\]lib[/\\]python\d[^/\\]*[/\\]|^<frozen")
_THREAD_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_softmax_custom_jvp": jax.softmax_custom_jvp,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_threefry_partitionable": jax.threefry_partitionable,
}
_PROCESS_SETTINGS = ["jax_random_seed_offset"]  # JAX has no way to set these for one thread


def jax_settings() -> dict[str, object]:
    """The settings of JAX that change results. Workers and threads take them from the caller."""
    return {name: getattr(jax.config, name) for name in [*_THREAD_SETTINGS, *_PROCESS_SETTINGS]}


@contextmanager
def with_settings(settings: Mapping[str, object]) -> Iterator[None]:
    """Apply the result of `jax_settings` in this thread."""
    with ExitStack() as stack:
        for name, setting in _THREAD_SETTINGS.items():
            stack.enter_context(setting(settings[name]))
        yield


def unoptimized_jit(function: Callable[..., PyTree]) -> Any:
    """`jax.jit` with the shortest compile time, for a function that runs only once or twice."""
    options = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    return jax.jit(function, compiler_options=options)


def opened(jaxpr: AnyJaxpr) -> Jaxpr:
    """The jaxpr itself, whether or not it is closed over constants."""
    return jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr


def shape_of(atom: Var | Literal) -> tuple[int, ...]:
    """The shape of a jaxpr's variable, or () for one that is no array."""
    return getattr(atom.aval, "shape", ())


def dtype_of(atom: Var | Literal) -> np.dtype:
    return cast(ShapedArray, atom.aval).dtype


def inner_jaxprs(equation: JaxprEqn) -> list[AnyJaxpr]:
    """The jaxprs that an equation calls, such as a loop's body or the branches of a `cond`."""
    params = equation.params.values()
    found = (item for param in params for item in (param if type(param) is tuple else [param]))
    return [item for item in found if isinstance(item, AnyJaxpr)]


def equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """All the equations, including those of inner jaxprs."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def arrays(jaxpr: AnyJaxpr) -> list[ShapedArray]:
    """The shape and dtype of everything that the jaxpr takes or makes."""
    variables: list[Var | Literal] = [*opened(jaxpr).invars]
    for equation in equations(jaxpr):
        variables += [*equation.invars, *equation.outvars]
    return [cast(ShapedArray, x.aval) for x in variables if hasattr(x.aval, "dtype")]


def floats(jaxpr: AnyJaxpr) -> list[np.finfo]:
    """The `finfo` of each float type in the jaxpr, the coarsest first."""
    dtypes = {array.dtype for array in arrays(jaxpr)}
    found = (jnp.finfo(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
    return sorted(found, key=lambda info: -float(info.eps))


def uses_xla_generator(equation: JaxprEqn) -> bool:
    """Whether the equation takes numbers from XLA's own generators, as rbg keys do."""
    name = equation.primitive.name
    if name in ("rng_uniform", "rng_bit_generator"):
        return True
    if name in ("random_bits", "random_gamma"):
        return dtype_of(equation.invars[0]).name in ("key<rbg>", "key<urbg>")
    if name in ("random_split", "random_fold_in"):  # "rbg" derives its keys with threefry
        return dtype_of(equation.invars[0]).name == "key<urbg>"
    return False


def is_from_jax(jaxpr: AnyJaxpr) -> bool:
    """Whether the jaxpr is the trace of one of JAX's own functions.

    JAX reuses those traces, so the source lines in them may be those of an earlier caller.
    """
    return (opened(jaxpr).debug_info.func_filename or _JAX_FOLDER).startswith(_JAX_FOLDER)


def source_lines(equation: JaxprEqn | None) -> str:
    """The lines of the user's code that led to the equation, the outermost first."""
    traceback = equation.source_info.traceback if equation else None
    frames: list = traceback.frames if traceback else []
    inside = takewhile(lambda frame: not frame.file_name.startswith(_CRJAX_FOLDER), frames)
    frames = [frame for frame in inside if not frame.file_name.startswith(_JAX_FOLDER)]
    chosen = [frame for frame in frames if not _LIBRARY.search(frame.file_name)] or frames[:1]
    locations = dict.fromkeys((frame.file_name, frame.line_num) for frame in reversed(chosen))
    return "".join(
        f"\n  {file}, line {line}: {linecache.getline(file, line).strip()}".rstrip(": ")
        for file, line in locations
    )


def reads(function: Callable[..., PyTree], leaves: Leaves, *others: PyTree) -> list[bool]:
    """For each of `leaves`: whether the result of `function(leaves, *others)` depends on it."""
    jaxpr = jax.make_jaxpr(function)(leaves, *others)
    return needed_for(jaxpr, range(len(jaxpr.out_avals)))[1][: len(leaves)]


def needed_for(closed: ClosedJaxpr, outputs: Collection[int]) -> tuple[Jaxpr, list[bool]]:
    """The part of a jaxpr that gives these outputs, and for each input whether it reads that."""
    # Equations without results, such as prints, are dropped: their operands would count as read.
    jaxpr = closed.jaxpr.replace(eqns=[eqn for eqn in closed.eqns if eqn.outvars and outputs])
    return dce_jaxpr(jaxpr, [index in outputs for index in range(len(jaxpr.outvars))])


def changes(closed: ClosedJaxpr) -> list[bool]:
    """For each of the first inputs: whether the output at its index is a new value."""
    pairs = zip(_sources(closed.jaxpr), closed.jaxpr.invars, strict=False)
    return [source is not old for source, old in pairs]


def _sources(jaxpr: Jaxpr) -> list[Var | Literal]:
    """The outputs, each followed back through the jit, scan or cond that only passes it through."""
    source: dict[int, Var | Literal] = {}
    for equation in jaxpr.eqns:
        passed = [_passed_through(opened(body), equation) for body in inner_jaxprs(equation)]
        for output, first, *others in zip(equation.outvars, *passed or [[]], strict=False):
            if first is not None and all(other is first for other in others):
                source[id(output)] = source.get(id(first), first)
    return [source.get(id(var), var) for var in jaxpr.outvars]


def _passed_through(body: Jaxpr, equation: JaxprEqn) -> list[Var | Literal | None]:
    """For each output of the body: the equation's operand that it is, or None for a new value."""
    # A body's inputs are the equation's last: a cond's first is its index.
    outer = dict(zip(map(id, body.invars[::-1]), equation.invars[::-1], strict=False))
    return [outer.get(id(var)) for var in _sources(body)]
