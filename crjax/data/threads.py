"""Reading on several cores. pyarrow and NumPy release the interpreter while they work."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from crjax.host import cores

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 6


def map_ahead(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Like `map`, with results and errors in order, and only a few items in hand at a time.

    The first result is handed over before the second item is drawn, which may depend on it.
    """
    pending: deque[Future[_Result]] = deque()
    threads = min(len(cores.own()), _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        for count, item in enumerate(items):
            pending.append(pool.submit(work, item))
            if not count or len(pending) > threads + 2:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
