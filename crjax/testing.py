"""`assert_exact`, a check of the coded gradient for users' own test suites."""

import itertools
import math
import random
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from crjax.errors import RunError
from crjax.host.memory import require_memory
from crjax.loss.layout import leaf_name, widened
from crjax.loss.reference import Verifier
from crjax.pytrees import PyTree
from crjax.reducers.local import coded_value_and_grad
from crjax.rows.batches import row_bytes
from crjax.schemes import Scheme

__all__ = ["assert_exact"]


def assert_exact(
    loss_fn: Callable[..., PyTree],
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
    grads = Verifier(prepared, slice_rows=problem.sampler.size).gradient(params, step, state)
    expected = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(grads)}
    floor = 0.01 * math.hypot(*map(np.linalg.norm, expected.values()))
    if tolerance is None:
        epsilon = prepared.traced.epsilon
        tolerance = 1e-9 if epsilon < 1e-10 else 1e-4 if epsilon < 1e-5 else 5e-2

    def compare(grads: PyTree, missing: list[int]) -> None:
        __tracebackhide__ = True
        for (name, truth), leaf in zip(expected.items(), jax.tree.leaves(grads), strict=True):
            scale = max(float(np.linalg.norm(truth)), floor) or 1.0
            error = np.linalg.norm(widened(leaf) - truth) / scale
            if not error <= tolerance:  # it may be NaN
                raise AssertionError(
                    f"With missing={missing}, the gradient of {name!r} differs from jax.grad by "
                    f"{error:.2e}, and the tolerance is {tolerance:.0e}. " + _likely_cause(scheme)
                )

    for missing in _missing_sets(prepared.problem.scheme, patterns):
        try:
            compare(coded(params, missing, step, state=state)[1], missing)
        except RunError as refusal:
            # The root refuses sums whose rows have the wrong weights. Say how far off they are.
            if (sums := getattr(refusal, "sums", None)) is not None:
                compare(prepared.means(sums)[2], missing)
            raise


def _likely_cause(scheme: Scheme) -> str:
    if not scheme.exact:
        return (
            f"{scheme} is not exact: it leaves out the rows of workers that it does not wait for."
        )
    return "A large error means that the loss mixes rows; a small one is rounding."


def _tolerated_sets(scheme: Scheme, count: int) -> Iterator[list[int]]:
    """Up to `count` sets without which a custom code decodes, each grown one rank at a time."""
    ranks, found = list(range(1, scheme.workers + 1)), dict[frozenset[int], None]()
    shuffle = random.Random(0).shuffle
    for _ in range(count):
        shuffle(ranks)
        missing = frozenset[int]()
        for rank in ranks:
            if 0 in scheme.tree.decodings(missing | {rank}):
                missing |= {rank}
                found[missing] = None
        if len(found) >= 4 * count:
            break
    # The largest are the hardest to decode.
    yield from map(sorted, sorted(found, key=len, reverse=scheme.exact)[:count])


def _missing_sets(scheme: Scheme, count: int) -> Iterator[list[int]]:
    """The empty set, then up to `count` in which each parent lacks as many children as it may."""
    yield []
    if scheme.has_custom_code:
        yield from _tolerated_sets(scheme, count)
        return
    stragglers = scheme.stragglers
    if not stragglers:
        return
    sibling_sets = list(filter(None, map(scheme.children, range(scheme.workers))))
    choices: Iterable[Iterable[Iterable[int]]]
    if math.prod(math.comb(len(siblings), stragglers) for siblings in sibling_sets) <= count:
        choices = itertools.product(
            *(itertools.combinations(siblings, stragglers) for siblings in sibling_sets)
        )
    else:
        sample = random.Random(0).sample
        choices = (
            [sample(siblings, stragglers) for siblings in sibling_sets] for _ in range(count)
        )
    for choice in choices:
        yield sorted(itertools.chain(*choice))
