"""Compares a weighted sum over some rows with the sums over parts of them, and says when to.

This is the numerical check of a loss and of a `Collective`'s function alike.
"""

import math
import time
from collections.abc import Callable, Sequence
from enum import Enum
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from crjax.loss.precision import BFLOAT16_EPSILON
from crjax.pytrees import Array, Leaves

SAMPLES = 8  # the most sets of rows that one comparison tries
DIFFERING_SAMPLES = 3  # fewer may be rounding, which can flip a ReLU or a top-k
SMALL_LEAF = 0.01  # a leaf is measured against at least this part of its group of leaves
LEAST_SIZE = 1e-25  # and against this, since float32 may underflow on the way to less
FREE_SECONDS = 0.5  # beyond this, checks may take only `TIME_SHARE` of a run
TIME_SHARE = 0.01
SKETCH_SIZE = 32749  # a prime, as is the next
_NOISE_PERIOD = 4099  # so that the repeated noise lines up with no axis of an array


class Rounding(NamedTuple):
    """What rounding can do in one precision. Both are relative sizes."""

    tolerance: float
    """A difference up to this needs no explanation."""
    noise: float
    """A larger one is still rounding if noise of this size on the parameters causes as much."""
    may_overflow: bool
    """Whether the parts may be infinite or NaN although the whole is not, as in float16."""

    @classmethod
    def of(cls, epsilon: float, may_overflow: bool = True) -> "Rounding":
        """For a computation whose coarsest floats have this spacing."""
        if epsilon > 1e-5:
            return cls(0.05, BFLOAT16_EPSILON, may_overflow)
        return cls(2e-4 if epsilon > 1e-10 else 1e-9, 16 * epsilon, may_overflow)


class Sums(NamedTuple):
    """One result for a sample of rows, computed in two ways. Each is a list of arrays."""

    whole: Leaves
    parts: list[Leaves]
    """They should add up to `whole`."""


Evaluate = Callable[[int, float], Sums]
"""Gets the number of a sample of rows, and the relative size of noise to put on the parameters."""


class Verdict(Enum):
    AGREE = "agree"
    INCONCLUSIVE = "the result is zero or not finite"


class Difference(NamedTuple):
    """A leaf whose parts do not add up, with the sample that showed it."""

    leaf: int
    relative: float
    sums: Sums


def compare(
    evaluate: Evaluate, rounding: Rounding, groups: Sequence[slice]
) -> Verdict | Difference:
    """Compare the two ways on one sample of rows, and on more if they differ.

    A difference is measured against the sizes of the parts, since near a minimum their sum
    vanishes. If the parts vanish too, only rounding is left, which the noise then accounts for.

    Args:
        groups: divide the leaves into those of one unit, such as a gradient's. The result is
            inconclusive if the first group shows nothing.
    """
    noise, differences = np.zeros(()), list[Difference]()
    for sample in range(SAMPLES):
        sums = evaluate(sample, 0.0)
        totals, sizes = _totals(sums), _sizes(sums, groups)
        errors = _distances(sums.whole, totals)
        if not rounding.may_overflow:
            is_moderate = all(_norm(leaf) < 1 / LEAST_SIZE for leaf in sums.whole)
            errors[np.isnan(errors) & is_moderate] = math.inf
        if not (errors > rounding.tolerance * sizes).any():
            if sample == 0:
                is_shown = (sizes > LEAST_SIZE) & np.isfinite(errors)
                return Verdict.AGREE if is_shown[groups[0]].any() else Verdict.INCONCLUSIVE
            continue
        for size in rounding.noise, -rounding.noise:
            nearby = evaluate(sample, size)
            noise = np.fmax(noise, _distances(nearby.whole, sums.whole))
            noise = np.fmax(noise, _distances(_totals(nearby), totals))
        differs = errors > np.fmax(rounding.tolerance * sizes, 2 * noise)
        if differs.any():
            leaf = int(differs.argmax())
            differences.append(Difference(leaf, errors[leaf] / sizes[leaf], sums))
            if len(differences) == DIFFERING_SAMPLES:
                return differences[0]
        elif sample == 0:
            break
    return Verdict.AGREE


def part_weights(parts: int, may_overflow: bool, noise: float) -> list[float]:
    """A weight for the rows of each part, by which its sum has to be divided again.

    Powers of two scale a linear computation exactly in any precision, but not one that clips or
    rescales. A code's weights may be negative, so one of these is too.

    float16 has too small a range for that. Its weights get the noise instead, which then also shows
    the error of an underflow.
    """
    pair = (-1 - 32 * noise, 1 + 32 * noise) if may_overflow else (-1 / 128, 64.0)
    return [pair[index % 2] for index in range(parts)]


def with_noise(leaf: np.ndarray, size: float) -> np.ndarray:
    """A float array with noise of this relative size. An array of zeros gets noise too."""
    if not size or not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf
    noise = size * np.random.default_rng(leaf.size).standard_normal(_NOISE_PERIOD).clip(-2, 2)
    noise = np.resize(noise.astype(leaf.dtype), leaf.shape)
    return np.asarray(leaf + leaf * noise if leaf.any() else noise / max(1, leaf.size) ** 0.5)


def sketch(leaf: Array) -> np.ndarray:
    """A short stand-in for an array, or the array itself if that is short.

    This is the count sketch of Charikar, Chen and Farach-Colton: entries get random signs, and are
    added into `SKETCH_SIZE` bins. It is linear, and keeps a norm to within about a hundredth. So
    sums can be compared by their sketches, and none has to be kept whole.
    """
    leaf = np.asarray(leaf)
    if leaf.size <= SKETCH_SIZE:
        return leaf.copy()  # a view would keep a whole vector of sums alive
    entries, bins = leaf.ravel(), np.zeros(SKETCH_SIZE, np.result_type(leaf.dtype, np.float32))
    for turn, start in enumerate(range(0, leaf.size, SKETCH_SIZE)):
        block = entries[start : start + SKETCH_SIZE]
        bins[: len(block)] += block * _signs()[turn % SKETCH_SIZE :][: len(block)]
    return bins


@cache
def _signs() -> np.ndarray:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.float32), 2 * SKETCH_SIZE)


class Schedule:
    """Runs a check at the first call, and then whenever the number of calls has doubled.

    A check that is due waits if the checks after the first would take too much of the time.
    """

    def __init__(self) -> None:
        self._calls, self._due, self._spent = 0, 0, 0.0
        self._began = time.monotonic()

    def is_due(self, seconds: float = 0.0) -> bool:
        """Whether the next call will run a check that takes about so long."""
        if self._calls < self._due:
            return False
        allowed = FREE_SECONDS + TIME_SHARE * (time.monotonic() - self._began)
        return not self._calls or self._spent + seconds <= allowed

    def run_if_due(self, check: Callable[[], bool], seconds: float = 0.0) -> None:
        """`check` takes about `seconds`, and stays due unless it returns that it was conclusive."""
        if self.is_due(seconds):
            began = time.monotonic()
            if check():
                self._due = max(1, 2 * self._calls)
            if self._calls:
                self._spent += time.monotonic() - began
        self._calls += 1


def _totals(sums: Sums) -> Leaves:
    return [sum(leaves[1:], leaves[0]) for leaves in zip(*sums.parts, strict=True)]


def _sizes(sums: Sums, groups: Sequence[slice]) -> np.ndarray:
    """For each leaf: the size against which its difference is measured."""
    sizes = np.sum([[*map(_norm, part)] for part in sums.parts], axis=0)
    sizes = np.nan_to_num([sizes, [*map(_norm, sums.whole)]], posinf=0).max(axis=0)
    for group in groups:
        sizes[group] = np.maximum(sizes[group], SMALL_LEAF * sizes[group].max(initial=0))
    return np.maximum(sizes, LEAST_SIZE)


def _distances(first: Leaves, second: Leaves) -> np.ndarray:
    """For each leaf: the norm of the difference, or NaN if that is not finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        found = np.array([_norm(a - b) for a, b in zip(first, second, strict=True)])
    return np.where(np.isfinite(found), found, np.nan)


def _norm(leaf: np.ndarray) -> float:
    # The squares of float32 would overflow or vanish.
    entries = np.abs(leaf).ravel()
    return math.sqrt(np.einsum("i,i", entries, entries, dtype=np.float64))
