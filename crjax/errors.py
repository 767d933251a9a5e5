"""The package's exceptions, and helpers for checking arguments and wording errors."""

import difflib
import logging
import numbers
from collections.abc import Iterable

log = logging.getLogger("crjax")


class InputError(ValueError):
    """An argument, config or file that cannot be used. The message names the fix.

    Examples:
        >>> import crjax
        >>> crjax.CodedReduce(fanout=0)
        Traceback (most recent call last):
        crjax.errors.InputError: scheme.fanout is 0. Use a whole number, 1 or more.
    """


class RunError(RuntimeError):
    """A run that began and could not continue. From `train`, its `result` holds the run so far.

    Examples:
        >>> import crjax, numpy as np, optax
        >>> try:
        ...     loss_fn, scheme = lambda w, x: x * w**0.5, crjax.MasterWorker(1)
        ...     crjax.train(loss_fn, 1.0, optax.sgd(4.0), np.ones(3), scheme)
        ... except crjax.RunError as error:
        ...     print(error.result.params, error)
        1.0 The loss is not finite at step 1. ...
    """


class TooManyStragglers(RunError):
    """The workers that answered are too few to give the exact gradient.

    Examples:
        >>> import crjax, numpy as np
        >>> f = crjax.coded_value_and_grad(lambda w, x: w * x, np.ones(9), crjax.CodedReduce())
        >>> f(1.0, missing=[1, 2])
        Traceback (most recent call last):
        crjax.errors.TooManyStragglers: Without ranks 1, 2 the root does not hear from ...
    """


class NotFinite(RunError):
    """A loss or gradient that is NaN or infinite."""


class NoWeight(RunError, InputError):
    """A batch whose weights add up to 0. It is an error in the data that may appear in mid-run."""


class BadRow(RunError, InputError):
    """A source's row that cannot be read or is unlike the others. It may appear in mid-run."""


class CodeError(RunError, InputError):
    """A user's `Code` that returns something wrong. It may do so in mid-run."""


class Disagreement(RunError, InputError):
    """A check has found that workers would not compute what plain JAX does in the caller."""


class Stop(Exception):
    """Raised in a callback: the run ends after this step, and returns its result.

    Examples:
        >>> import crjax, numpy as np, optax
        >>> def watch(metrics, params):
        ...     if metrics["loss"] < 0.1:
        ...         raise crjax.Stop
        >>> job = lambda w, x: (w - x) ** 2, 0.0, optax.sgd(0.25), np.ones(3), crjax.MasterWorker(1)
        >>> crjax.train(*job, steps=1000, callback=watch).step
        3
    """


class WorkerError(RunError):
    """An exception on a worker. The message holds its rank and its traceback.

    Examples:
        >>> import crjax, numpy as np, os
        >>> class Rows(list):
        ...     def __getitem__(self, i, caller=os.getpid()):
        ...         return i / (os.getpid() == caller)  # on a worker, a division by zero
        >>> data = crjax.Source(Rows(range(3)))
        >>> with crjax.Cluster(lambda w, x: w * x, data, crjax.MasterWorker(1)) as cluster:
        ...     cluster.value_and_grad(1.0)
        Traceback (most recent call last):
        crjax.errors.WorkerError: Rank 1 raised an exception...
    """

    rank: int | None = None


class RanksLost(RunError):
    """An MPI job that has ended as a whole, or whose ranks have not started."""


class WorkerDied(RunError):
    """A worker's process has ended, in a run that was not set up to survive that."""


def whole_number(name: str, value: object, least: int) -> int:
    """Return the argument called `name` as an int, or raise an `InputError`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Use a whole number, {least} or more.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Return the argument called `name` as a bool, or raise an `InputError`."""
    if value not in (True, False):
        raise InputError(f"{name} is {value!r}. Use True or False.")
    return bool(value)


def suggestion(word: object, choices: Iterable[str], otherwise: str = "") -> str:
    """The sentence that follows "unknown name": the nearest choice, or else all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(word).lower(), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]}?"
    return otherwise or f"Use one of: {', '.join(choices)}."


def name_ranks(ranks: Iterable[int], most: int = 12) -> str:
    """Ranks as a message names them, such as "ranks 1, 2 and 5 more"."""
    ordered = sorted(ranks)
    more = f" and {len(ordered) - most} more" if len(ordered) > most else ""
    noun = "rank" if len(ordered) == 1 else "ranks"
    return f"{noun} {', '.join(map(str, ordered[:most]))}{more}"


def printable(text: object, most: int = 60) -> str:
    """Text from a file as it may appear in a message: cut short, with control codes escaped."""
    whole = str(text)
    safe = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in whole[:most])
    return f"{safe}..." if len(whole) > most else safe
