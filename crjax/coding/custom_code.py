"""A user's `Code` at one parent, with checks of all that it returns."""

import importlib
import math
import numbers
import pickle
import sys
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from os.path import abspath
from typing import Any

import cloudpickle
import numpy as np

from crjax.coding import matrices
from crjax.coding.code_interface import Code
from crjax.coding.parent_codes import Group, ParentCode, largest_share
from crjax.errors import CodeError

MOST_CACHED_DECODINGS = 4096
SAMPLED_ORDERS = 8  # of arrival, from which the amplification is estimated


class CustomCode(ParentCode):
    """The `ParentCode` that asks a `Code` whether the children that have arrived suffice.

    Args:
        plain_sums: whether every weight and coefficient has to be 0 or 1, as under `reproducible`.
    """

    is_custom = True

    def __init__(self, code: Code, children: int, plain_sums: bool = False) -> None:
        self.code, self.name, self._plain_sums = code, f"The code {code!r}", plain_sums
        self.exact, self.deadline = self._checked_attributes()
        self.matrix = self._checked_matrix(children)
        self._decodings: dict[tuple[tuple[int, ...], bool], dict[int, float] | None] = {}
        self._choices: dict[tuple[tuple[int, ...], bool], list[int]] = {}
        super().__init__([_CustomGroup(self)])

    def choose(self, ready: Iterable[int], timed_out: bool = False) -> list[int]:
        """The first children in `ready` that suffice, or if none do, those that may be of use."""
        if (key := (tuple(ready), timed_out)) not in self._choices:
            if len(self._choices) >= MOST_CACHED_DECODINGS:
                self._choices = {}
            self._choices[key] = self._first_that_suffice(list(key[0]), timed_out)
        return list(self._choices[key])

    def _first_that_suffice(self, ready: list[int], timed_out: bool) -> list[int]:
        if self.exact:
            useful = matrices.independent_rows(self.matrix, ready)
            if self.decode(useful, timed_out) is not None or self.decode(ready, timed_out) is None:
                ready = useful
        counts = range(1, len(ready))
        enough = (count for count in counts if self.decode(ready[:count], timed_out) is not None)
        return ready[: next(enough, None)]

    def decode(self, ready: Sequence[int], timed_out: bool = False) -> dict[int, float] | None:
        """The coefficients that are not 0, by child, or None to wait.

        Raises:
            CodeError: if they are wrong, or if there are none and nothing more can happen.
        """
        arrived, has_all = tuple(sorted(ready)), len(ready) == self.size
        if not arrived and not timed_out:
            return None
        found = self._decode(arrived, timed_out)
        if found is None and has_all and self.deadline is None:
            found, timed_out = self._decode(arrived, True), True
        if found is None and has_all and timed_out:
            hint = " For an exact code, the rows of its matrix must combine to a row of ones."
            raise CodeError(
                f"{self.name} gives no coefficients even when all {self.size} children have "
                f"arrived, so no round could end. Let decode return them.{hint * self.exact}"
            )
        return found

    def lacking(self, ready: Sequence[int], timed_out: bool = False) -> list[int]:
        if self.decode(ready, timed_out) is not None:
            return []
        return sorted(set(range(self.size)).difference(ready))

    def can_spare(self, child: int) -> bool:
        return True

    def amplification(self) -> float:
        """The largest Σᵢ|aᵢ||Bᵢⱼ|, with all children and with the fewest of some random orders."""
        random = np.random.default_rng(0)
        found = [self.decode(range(self.size), timed_out=True)]
        for _ in range(SAMPLED_ORDERS):
            with suppress(CodeError):  # the round that meets this decoding reports it
                found.append(self._decode_fewest(random.permutation(self.size).tolist()))
        sums = (np.abs([*x.values()]) @ np.abs(self.matrix[[*x]]) for x in found if x)
        return max([1.0, *(float(x.max()) for x in sums)])

    @cached_property
    def code(self) -> Code:
        """On another rank: the code, which is loaded only where it is needed."""
        sys.path[:] = dict.fromkeys([*self._module_path, *sys.path])
        importlib.invalidate_caches()
        try:
            return pickle.loads(self._pickled)
        except Exception as error:
            raise CodeError(
                f"{self.name} cannot be loaded on this rank ({type(error).__name__}: {error}). "
                "Put its module on every host."
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        if "_pickled" not in vars(self):
            try:
                self._pickled = cloudpickle.dumps(self.code)
            except Exception as error:
                raise CodeError(
                    f"{self.name} cannot be pickled for the workers ({error}). Let it hold only "
                    "numbers and arrays."
                ) from error
            self._module_path = [*map(abspath, sys.path)]
        state = {name: value for name, value in vars(self).items() if name != "code"}
        return state | {"_decodings": {}, "_choices": {}}

    def _decode_fewest(self, order: list[int]) -> dict[int, float] | None:
        def suffice(count: int) -> bool:
            return self.decode(order[:count]) is not None

        return self.decode(order[: bisect_left(range(self.size), True, key=suffice)])

    def _decode(self, arrived: tuple[int, ...], timed_out: bool) -> dict[int, float] | None:
        if (key := (arrived, timed_out)) not in self._decodings:
            if len(self._decodings) >= MOST_CACHED_DECODINGS:
                self._decodings = {}
            call, code = f"decode with arrived={arrived}, timed_out={timed_out}", self.code
            self.matrix.flags.writeable = False
            try:
                result = code.decode(self.matrix, arrived, timed_out)
            except Exception as error:
                raise self._raised(call, error) from error
            self._decodings[key] = None if result is None else self._checked(result, arrived, call)
        return self._decodings[key]

    def _checked(self, result: object, arrived: tuple[int, ...], call: str) -> dict[int, float]:
        """The coefficients that `decode` returned, by child."""
        coefficients, start = _as_floats(result), f"{self.name}, in {call},"
        if coefficients is None or coefficients.shape != (self.size,):
            raise CodeError(
                f"{start} returned {_describe(result)}. Return a number for each of the "
                f"{self.size} children, or None to wait."
            )
        if not np.isfinite(coefficients).all():
            raise CodeError(f"{start} returned coefficients that are not finite: {coefficients}.")
        used = np.flatnonzero(coefficients).tolist()
        if absent := sorted(set(used).difference(arrived)):
            raise CodeError(
                f"{start} used child {absent[0]}, which has not arrived. Give such a child the "
                "coefficient 0."
            )
        if self.exact and not matrices.decodes(self.matrix, coefficients):
            weights = coefficients @ self.matrix
            part = int(np.abs(weights - 1).argmax())
            raise CodeError(
                f"{start} gave part {part} the weight {weights[part]:.12g}, so the gradient would "
                "not be exact. Return coefficients a with a @ matrix == 1, computed in float64, or "
                "set exact = False."
            )
        if self._plain_sums and (coefficients[used] != 1).any():
            raise self._not_plain("coefficients")
        return dict(zip(used, coefficients[used].tolist(), strict=True))

    def _checked_attributes(self) -> tuple[bool, float | None]:
        exact, deadline = self.code.exact, self.code.deadline
        if not isinstance(exact, bool | np.bool_):
            raise CodeError(f"{self.name} has exact = {exact!r}. Use True or False.")
        if deadline is None:
            return bool(exact), None
        is_number = isinstance(deadline, numbers.Real) and not isinstance(deadline, bool)
        if not is_number or not 0 <= deadline < math.inf:
            raise CodeError(f"{self.name} has deadline = {deadline!r}. Use seconds, or None.")
        return bool(exact), float(deadline)

    def _checked_matrix(self, children: int) -> np.ndarray:
        try:
            result = self.code.matrix(children)
        except Exception as error:
            raise self._raised(f"matrix({children})", error) from error
        matrix = _as_floats(result)
        if matrix is None or matrix.ndim != 2 or len(matrix) != children:
            raise CodeError(
                f"{self.name}, in matrix({children}), returned {_describe(result)}. Return a "
                f"matrix of numbers with a row for each of the {children} children."
            )
        if not np.isfinite(matrix).all() or not matrix.any():
            raise CodeError(
                f"{self.name}, in matrix({children}), returned entries that are not finite, or "
                "none but 0. Give each child the weights of its parts."
            )
        if self._plain_sums and not np.isin(matrix, (0, 1)).all():
            raise self._not_plain("weights")
        return matrix

    def _raised(self, call: str, error: Exception) -> CodeError:
        return CodeError(f"{self.name}, in {call}, raised {type(error).__name__}: {error}")

    def _not_plain(self, what: str) -> CodeError:
        return CodeError(
            f"{self.name} has {what} other than 0 and 1. reproducible does not go with those, "
            "since their rounding depends on who was late. Use scheme.code=auto."
        )


class _CustomGroup(Group):
    """All the children of a parent with a custom code. No number of them is sure to suffice."""

    def __init__(self, parent: CustomCode) -> None:
        matrix, self._parent = parent.matrix, parent
        super().__init__(len(matrix), needed=0)
        self.matrix, self.share = matrix, largest_share(matrix)

    @cached_property
    def amplification(self) -> float:
        return self._parent.amplification()


class KnownDecoding(ParentCode):
    """The code of a parent whose coefficients for one round are already decided."""

    def __init__(self, code: ParentCode, coefficients: dict[int, float]) -> None:
        super().__init__(code.groups)
        self._coefficients = coefficients

    def decode(self, ready: Sequence[int], timed_out: bool = False) -> dict[int, float] | None:
        return None if self.lacking(ready) else self._coefficients

    def lacking(self, ready: Sequence[int], timed_out: bool = False) -> list[int]:
        return sorted(self._coefficients.keys() - set(ready))


def _as_floats(value: object) -> np.ndarray | None:
    """A copy in float64, or None if `value` is not an array of real numbers."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None


def _describe(value: object) -> str:
    array = _as_floats(value)
    return f"{value!r:.60}" if array is None else f"an array of shape {array.shape}"
