"""Reading in order on several threads, with a bound on the memory that waits to be used."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from itertools import islice, starmap
from queue import SimpleQueue
from threading import Condition, Thread
from typing import TypeVar

Source = TypeVar("Source")
Item = TypeVar("Item")
_MOST_AHEAD = 64
# Seconds to wait for the readers, once their items are no longer wanted.
_PATIENCE = 2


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

    jobs: SimpleQueue[tuple[Future[Item], int, Source] | None] = SimpleQueue()

    def serve() -> None:
        for future, index, source in iter(jobs.get, None):
            try:
                future.set_result(read_in_turn(index, source))
            except Exception as error:
                future.set_exception(error)
            del future  # Or an idle thread would hold its last item.

    def submit(index: int, source: Source) -> Future[Item]:
        jobs.put((future := Future[Item](), index, source))
        return future

    # A pool's threads are waited for at exit, so a reader that is stuck on one file would outlast Ctrl-C.
    readers = [Thread(target=serve, daemon=True) for _ in range(threads)]
    for reader in readers:
        reader.start()
    submissions = starmap(submit, enumerate(sources))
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
        for _ in readers:
            jobs.put(None)
        deadline = time.monotonic() + _PATIENCE
        for reader in readers:
            reader.join(max(deadline - time.monotonic(), 0))
