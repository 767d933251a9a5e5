"""Checks of a scheme's arguments, with errors that name the config key to change."""

import numpy as np
from numpy.typing import ArrayLike

from crjax.coding.code_interface import Code
from crjax.coding.parent_codes import CODES
from crjax.coding.tree import Tree
from crjax.errors import InputError, suggestion, whole_number

MAX_WORKERS = 100_000
CheckedCode = str | list[list[float]] | Code


def check_workers(workers: int) -> int:
    if whole_number("scheme.workers", workers, least=1) > MAX_WORKERS:
        raise InputError(f"scheme.workers is {workers:,}. The limit is {MAX_WORKERS:,}.")
    return int(workers)


def tree_workers(fanout: int, depth: int | None, stragglers: int, workers: int | None) -> int:
    """The number of workers in a tree that is given by its depth or by that number."""
    if depth is not None or workers is None:
        depth = whole_number("scheme.depth", 2 if depth is None else depth, least=1)
        regular = _regular_workers(fanout, depth)
        if workers not in (None, regular):
            raise InputError(
                f"scheme.depth {depth} makes {regular} workers, but scheme.workers is "
                f"{workers}. Give only one of the two."
            )
        workers = regular
    check_stragglers(stragglers, check_workers(workers), "workers")
    return int(workers)


def tree_size(tree: Tree, fanout: int) -> dict[str, int]:
    """The argument that gives this tree's size: `depth` if it is full, or else `workers`."""
    full = tree.workers == sum(fanout**layer for layer in range(1, tree.depth + 1))
    return {"depth": tree.depth} if full else {"workers": tree.workers}


def _regular_workers(fanout: int, depth: int) -> int:
    workers = 0
    for _ in range(depth):
        workers = (workers + 1) * fanout
        if workers > MAX_WORKERS:
            raise InputError(
                f"A tree with fanout {fanout} and depth {depth} has more than {MAX_WORKERS:,} "
                "workers, which is the limit. Use a smaller scheme.fanout or scheme.depth."
            )
    return workers


def stragglers_beside(code: object, stragglers: int | None) -> int:
    """The `stragglers` of a scheme that takes a code, with its default filled in."""
    if not isinstance(code, Code):
        return 1 if stragglers is None else stragglers
    if stragglers is not None:
        raise InputError(
            f"scheme.stragglers has no effect beside the code {type(code).__name__}, which decides "
            "by itself which children a parent waits for. Leave stragglers out."
        )
    return 0


def check_stragglers(stragglers: int, children: int, key: str) -> int:
    """Check `stragglers` against a parent's number of children, which is `scheme.<key>`."""
    if whole_number("scheme.stragglers", stragglers, least=0) >= children:
        raise InputError(
            f"scheme.stragglers is {stragglers}, but a parent with {children} children "
            f"(scheme.{key}) has to hear from at least one. "
            f"Lower scheme.stragglers to {children - 1} or less, or raise scheme.{key}."
        )
    return int(stragglers)


def check_code(
    code: str | ArrayLike | Code, children: int, stragglers: int, key: str
) -> CheckedCode:
    """Check a code's name, or a matrix, which is returned in the form that a config stores."""
    if isinstance(code, Code):
        return code
    if isinstance(code, type):
        raise InputError(f"scheme.code is a class. Pass an instance: {code.__name__}().")
    if not isinstance(code, str):
        try:
            matrix = np.asarray(code)
        except ValueError:  # its rows differ in length
            matrix = np.empty(0)
        if matrix.ndim != 2 or len(matrix) != children or matrix.dtype.kind not in "iuf":
            raise InputError(
                f"scheme.code must be one of {', '.join(CODES)}, a crjax.Code, or a matrix of "
                f"numbers with a row for each of the {children} children."
            )
        return matrix.astype(float).tolist()
    if code not in CODES:
        raise InputError(f"scheme.code {code!r} is unknown. {suggestion(code, CODES)}")
    if code == "repetition" and children % (stragglers + 1):
        raise InputError(
            f"The repetition code forms groups of stragglers + 1 = {stragglers + 1} children, "
            f"which does not divide scheme.{key} = {children}. "
            f"Use scheme.code=auto, or a multiple of {stragglers + 1} for scheme.{key}."
        )
    return code
