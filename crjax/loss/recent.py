"""A bounded cache, for compiled functions."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

MOST_KEPT = 32
_Value = TypeVar("_Value")


class Recent(Generic[_Value]):
    """Keeps the `MOST_KEPT` values that were last asked for."""

    def __init__(self) -> None:
        self._values: OrderedDict[Hashable, _Value] = OrderedDict()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def pop(self, key: Hashable) -> _Value | None:
        """Remove the value under this key, and return it."""
        return self._values.pop(key, None)

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """The value under this key, which `make` gives if there is none."""
        if key not in self._values:
            self._values[key] = make()
        self._values.move_to_end(key)
        if len(self._values) > MOST_KEPT:
            self._values.popitem(last=False)
        return self._values[key]
