"""Reading in order on several threads, with a bound on the memory that waits to be used."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from threading import Condition
from typing import TypeVar

Source = TypeVar("Source")
Item = TypeVar("Item")
_MOST_AHEAD = 64


def read_ahead(
    sources: Iterable[Source], read: Callable[[Source], Item], size: Callable[[Item], int], threads: int, budget: int
) -> Generator[Item, None, None]:
    """A size is known only after reading. So no reading starts while `budget` is waiting, unless it is the next."""
    changed, waiting, wanted, is_closed = Condition(), 0, 0, False

    def read_in_turn(index: int, source: Source) -> Item:
        nonlocal waiting
        with changed:
            changed.wait_for(lambda: waiting < budget or index == wanted or is_closed)
            if is_closed:
                raise InterruptedError
        item = read(source)
        with changed:
            waiting += size(item)
        return item

    pool = ThreadPoolExecutor(threads)
    submissions = (pool.submit(read_in_turn, *numbered) for numbered in enumerate(sources))
    try:
        futures = deque(islice(submissions, _MOST_AHEAD))
        while futures:
            item = futures.popleft().result()
            with changed:
                waiting, wanted = waiting - size(item), wanted + 1
                changed.notify_all()
            futures.extend(islice(submissions, 1))
            yield item
    finally:
        with changed:
            is_closed = True
            changed.notify_all()
        pool.shutdown(cancel_futures=True)
