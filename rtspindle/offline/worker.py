"""Keep the engine busy on one core, while another reads the file and writes the tables."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_AHEAD = 2

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def worked(
    work: Callable[[Item], Answer], items: Iterable[Item], *, threaded: bool
) -> Generator[Answer, None, None]:
    """As `map`, in order. If `threaded`, the work goes on while the caller has an answer."""
    if not threaded:
        yield from map(work, items)
        return
    waiting: deque[Future[Answer]] = deque()
    with ThreadPoolExecutor(1, "engine") as pool:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > _AHEAD:
                yield waiting.popleft().result()
        yield from (each.result() for each in waiting)
