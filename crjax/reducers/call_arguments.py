"""Checks `missing` and `step`, in whose place a caller who is used to JAX may pass a batch."""

import operator
from collections.abc import Iterable, Sized

import numpy as np

from crjax.errors import InputError, whole_number
from crjax.loss.problem import Problem

_MOST_SHOWN = 10


def checked_missing(missing: Iterable[int], workers: int) -> set[int]:
    """The ranks in `missing`, each of which must be a worker's."""
    ranks, no_batch = _whole_numbers(missing), _takes_no_batch("f", "coded_value_and_grad")
    if ranks is None:
        raise InputError(
            f"missing is {_described(missing)}, but it must list the ranks that do not answer, as "
            f"in missing=[1]. {no_batch}"
        )
    if unknown := sorted(rank for rank in ranks if not 1 <= rank <= workers):
        more = " and more" if len(unknown) > _MOST_SHOWN else ""
        # An array of integers may be ranks, or a batch of labels or tokens.
        hint = f" {no_batch}" if hasattr(missing, "shape") else ""
        raise InputError(
            f"missing names {unknown[:_MOST_SHOWN]}{more}, but the workers are ranks 1 to "
            f"{workers}.{hint}"
        )
    return ranks


def checked_step(step: int | None, problem: Problem, function: str, made_by: str) -> int:
    """The step of a call to `function`, whose data was given to `made_by`."""
    if step is None and problem.needs_step:
        raise InputError(
            f"{function} needs the step, which decides the minibatch and what the loss gets as "
            f"keys or step. Call {function}(params, step=step), with a new step for each update."
        )
    if step is None:
        return 0
    is_single_value = isinstance(step, str) or getattr(step, "shape", None) == ()
    if isinstance(step, Sized) and not is_single_value:
        raise InputError(
            f"step is {_described(step)}, but it must be a whole number. "
            f"{_takes_no_batch(function, made_by)}"
        )
    return whole_number("step", step, least=0)


def _whole_numbers(values: Iterable[int]) -> set[int] | None:
    """None unless `values` is a flat collection of integers."""
    if len(getattr(values, "shape", [0])) != 1:  # a DataFrame would give its column names
        return None
    try:
        listed = np.asarray(values).tolist() if hasattr(values, "shape") else list(values)
        return None if bool in map(type, listed) else set(map(operator.index, listed))
    except TypeError:
        return None


def _described(value: object) -> str:
    kind = type(value).__name__
    if shape := getattr(value, "shape", None):
        return f"{'a table' if hasattr(value, 'columns') else 'an array'} of shape {shape}"
    return f"a {kind}" if isinstance(value, Sized) and len(repr(value)) > 40 else repr(value)


def _takes_no_batch(function: str, made_by: str) -> str:
    return (
        f"{function} takes no batch: it reads the data that was given to {made_by}. Call "
        f"{function}(params). For minibatches, pass batch_size to {made_by} and call "
        f"{function}(params, step=step)."
    )
