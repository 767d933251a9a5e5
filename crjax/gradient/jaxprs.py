"""A jaxpr: its equations, the user's lines that made them, and what it reads and changes."""

import linecache
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

_OURS, _JAX = (str(Path(file).parent) for file in (Path(__file__).parent, jax.__file__))
_LIBRARY = re.compile(r"(site|dist)-packages|[/\\]lib[/\\]python\d[^/\\]*[/\\]|^<frozen")


def jax_settings() -> dict[str, Any]:
    """Those that change results, which workers and threads have to take from the caller."""
    names = ["enable_x64", "default_matmul_precision", "softmax_custom_jvp"]
    names += ["default_prng_impl", "threefry_partitionable", "random_seed_offset"]
    return {f"jax_{name}": getattr(jax.config, f"jax_{name}") for name in names}


@contextmanager
def with_settings(settings: dict[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in settings.items():
            # A setting that has no context manager is the same in all threads.
            if (setting := getattr(jax, name.removeprefix("jax_"), None)) is not None:
                stack.enter_context(setting(value))
        yield


def unoptimized_jit(function: Callable[..., Any]) -> Any:
    """For what runs only once or twice, and so is not worth optimising."""
    options = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    return jax.jit(function, compiler_options=options)


def opened(jaxpr: Any) -> Any:
    """The jaxpr itself, whether or not it is closed over constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def inner_jaxprs(equation: Any) -> list[Any]:
    params = equation.params.values()
    found = (item for param in params for item in (param if type(param) is tuple else [param]))
    return [item for item in found if hasattr(item, "eqns")]


def equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def arrays(jaxpr: Any) -> list[Any]:
    """The shape and dtype of everything that the jaxpr takes or makes."""
    variables = [*opened(jaxpr).invars]
    for equation in equations(jaxpr):
        variables += [*equation.invars, *equation.outvars]
    return [variable.aval for variable in variables if hasattr(variable.aval, "dtype")]


def floats(jaxpr: Any) -> list[Any]:
    """The `finfo` of each float type in the jaxpr, the coarsest first."""
    dtypes = {array.dtype for array in arrays(jaxpr)}
    found = (jnp.finfo(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
    return sorted(found, key=lambda info: -float(info.eps))


def uses_xla_generator(equation: Any) -> bool:
    """Whether the equation takes numbers from XLA's own generators, as rbg keys do."""
    name = equation.primitive.name
    if name in ("rng_uniform", "rng_bit_generator"):
        return True
    if name in ("random_bits", "random_gamma"):
        return equation.invars[0].aval.dtype.name in ("key<rbg>", "key<urbg>")
    if name in ("random_split", "random_fold_in"):  # "rbg" derives its keys with threefry
        return equation.invars[0].aval.dtype.name == "key<urbg>"
    return False


def is_jax_own(jaxpr: Any) -> bool:
    """JAX reuses the traces of its own functions, so their lines may be an earlier caller's."""
    return (opened(jaxpr).debug_info.func_filename or _JAX).startswith(_JAX)


def source_lines(equation: Any) -> str:
    """The lines of the user's code that led to the equation, the outermost first."""
    traceback = equation and equation.source_info.traceback
    frames = traceback.frames if traceback else []
    inside = takewhile(lambda frame: not frame.file_name.startswith(_OURS), frames)
    frames = [frame for frame in inside if not frame.file_name.startswith(_JAX)]
    chosen = [frame for frame in frames if not _LIBRARY.search(frame.file_name)] or frames[:1]
    places = dict.fromkeys((frame.file_name, frame.line_num) for frame in reversed(chosen))
    return "".join(
        f"\n  {file}, line {line}: {linecache.getline(file, line).strip()}".rstrip(": ")
        for file, line in places
    )


def reads(function: Callable[..., Any], leaves: list[Any], *others: Any) -> list[bool]:
    """For each of `leaves`: whether the result of `function(leaves, *others)` depends on it."""
    jaxpr = jax.make_jaxpr(function)(leaves, *others).jaxpr
    # What is only printed would count as needed.
    silent = jaxpr.replace(eqns=[eqn for eqn in jaxpr.eqns if eqn.outvars and jaxpr.outvars])
    return dce_jaxpr(silent, [True] * len(jaxpr.outvars))[1][: len(leaves)]


def changes(function: Callable[..., list[Any]], leaves: list[Any], *others: Any) -> list[bool]:
    """For each of `leaves`: whether `function(leaves, *others)` puts another in its place."""
    jaxpr = jax.make_jaxpr(function)(leaves, *others).jaxpr
    pairs = zip(_sources(jaxpr), jaxpr.invars, strict=False)
    return [source is not old for source, old in pairs]


def _sources(jaxpr: Any) -> list[Any]:
    """The outputs, each followed back through the jit, scan or cond that only hands it on."""
    source: dict[int, Any] = {}
    for equation in jaxpr.eqns:
        handed = [_handed_on(opened(body), equation) for body in inner_jaxprs(equation)]
        for output, first, *others in zip(equation.outvars, *handed or [[]], strict=False):
            if first is not None and all(other is first for other in others):
                source[id(output)] = source.get(id(first), first)
    return [source.get(id(var), var) for var in jaxpr.outvars]


def _handed_on(body: Any, equation: Any) -> list[Any]:
    # A body's inputs are the equation's last: a cond's first is its index.
    outer = dict(zip(map(id, body.invars[::-1]), equation.invars[::-1], strict=False))
    return [outer.get(id(var)) for var in _sources(body)]
