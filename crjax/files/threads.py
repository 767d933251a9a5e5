"""Reading on several cores, which works because pyarrow and NumPy release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from crjax.host import cores

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MAX_THREADS = 6


def map_ahead(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Like `map`, but it works a few items ahead on a pool of threads.

    Results and errors come in order. The first result is yielded before the second item is drawn,
    because that item may depend on it.
    """
    pending: deque[Future[_Result]] = deque()
    threads = min(len(cores.own()), _MAX_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        for count, item in enumerate(items):
            pending.append(pool.submit(work, item))
            if not count or len(pending) > threads + 2:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
