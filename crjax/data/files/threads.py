"""Reading on several cores. pyarrow and NumPy release the interpreter while they work."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

from crjax.host import cores

_Item, _Result = TypeVar("_Item"), TypeVar("_Result")
_MOST_THREADS = 6


def ahead(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Like `map`, with results and errors in order, and only a few items in hand at a time."""
    pending: deque[Future[_Result]] = deque()
    with ThreadPoolExecutor(threads := _count()) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def in_parts(work: Callable[[slice], object], length: int) -> None:
    """Give each thread one stretch of `range(length)`."""
    parts = max(1, min(_count(), length))
    bounds = [length * part // parts for part in range(parts + 1)]
    list(ahead(work, (slice(*pair) for pair in pairwise(bounds))))


def _count() -> int:
    return min(len(cores.own()), _MOST_THREADS)
