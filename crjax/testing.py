"""A check for users' own test suites."""

import itertools
import math
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from crjax.gradient.checks.precision import lowest_precision
from crjax.gradient.dataset import row_bytes
from crjax.gradient.inputs import Arguments
from crjax.gradient.layout import PyTree, leaf_name
from crjax.gradient.reference import Verifier, widened
from crjax.host.memory import require_memory
from crjax.runtime.local_reducer import coded_value_and_grad
from crjax.schemes import Scheme

__all__ = ["assert_exact"]


def assert_exact(
    loss_fn: Callable[..., Any],
    params: PyTree,
    data: PyTree,
    scheme: Scheme,
    *,
    tolerance: float | None = None,
    patterns: int = 64,
    step: int = 0,
    state: PyTree = None,
    **options: Any,
) -> None:
    """Assert that the coded gradient is `jax.grad`'s, whoever straggles. Needs no MPI.

    Args:
        tolerance: the relative error allowed in each leaf. The default is 1e-9 for float64, 1e-4
            for float32 and 5e-2 for less, by the lowest precision that the parameters have or
            the loss rounds to. A tiny leaf is measured against 1 % of the whole gradient.
        patterns: how many sets of missing workers to try; all of them, if there are no more.
        step: which minibatch and keys to use.
        state: for the loss's parameter of that name.
        **options: as for `coded_value_and_grad`.

    Raises:
        AssertionError: with the leaf and the missing workers for which the gradient differs.

    Examples:
        >>> import crjax, numpy as np
        >>> data, scheme = np.arange(30.0), crjax.CodedReduce()
        >>> crjax.testing.assert_exact(lambda w, x: (w - x) ** 2, 1.0, data, scheme)
        >>> crjax.testing.assert_exact(lambda w, x: (w * x).sum(), 1.0, data, scheme)
        Traceback (most recent call last):
        AssertionError: With missing=[], the gradient of 'params' differs from jax.grad by ...
    """
    __tracebackhide__ = True
    options.setdefault("check_loss", False)
    coded = coded_value_and_grad(loss_fn, data, scheme, **options)
    problem = coded.problem
    at_once = problem.loss.group_size or problem.sampler.size
    require_memory(
        at_once * row_bytes(problem.arrays.tree),
        what=f"assert_exact gives jax.grad {at_once:,} rows at once, which",
        fix="Pass a smaller batch_size, such as batch_size=1024.",
    )
    prepared = coded.prepare(params, state)
    grads = Verifier(prepared, problem.sampler.size).gradient(params, step, state)
    expected = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(grads)}
    floor = 0.01 * math.hypot(*map(np.linalg.norm, expected.values()))
    if tolerance is None:
        arguments = Arguments(params, problem.sent(state), problem.frozen)
        bits = lowest_precision(problem.loss, arguments, prepared.data)
        tolerance = 1e-9 if bits >= 64 else 1e-4 if bits >= 32 else 5e-2
    for missing in _patterns(scheme, patterns):
        leaves = jax.tree.leaves(coded(params, missing, step, state=state)[1])
        for (name, truth), leaf in zip(expected.items(), leaves, strict=True):
            scale = max(float(np.linalg.norm(truth)), floor) or 1.0
            if not (error := np.linalg.norm(widened(leaf) - truth) / scale) <= tolerance:
                raise AssertionError(
                    f"With missing={missing}, the gradient of {name!r} differs from jax.grad by "
                    f"{error:.2e}, and the tolerance is {tolerance:.0e}. " + _cause(scheme)
                )


def _cause(scheme: Scheme) -> str:
    if not scheme.exact:
        return (
            f"{scheme} is not exact: it leaves out the rows of workers that it does not wait for."
        )
    return "A large error means that the loss mixes rows; a small one is rounding."


def _patterns(scheme: Scheme, count: int) -> Iterator[list[int]]:
    """Nobody missing, and then sets in which every parent lacks as many children as it can."""
    yield []
    spare = scheme.stragglers
    families = [family for rank in range(scheme.workers) if (family := scheme.children(rank))]
    choices: Any
    if math.prod(math.comb(len(family), spare) for family in families) <= count:
        choices = itertools.product(*(itertools.combinations(f, spare) for f in families))
    else:
        sample = random.Random(0).sample
        choices = ([sample(family, spare) for family in families] for _ in range(count))
    for choice in choices if spare else ():
        yield sorted(itertools.chain(*choice))
