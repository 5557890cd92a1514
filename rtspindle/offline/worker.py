"""Keep the kernel busy on one core, while another reads the file and makes the tables."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

_AHEAD = 2

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def worked(
    work: Callable[[Item], Answer],
    items: Iterable[Item],
    may_run_ahead: Callable[[Item], bool],
) -> Generator[Answer, None, None]:
    """As `map`, in order. Work on an item that may run ahead goes on while the caller is busy."""
    waiting: deque[Future[Answer]] = deque()
    with ThreadPoolExecutor(1, "engine") as pool:
        for item in items:
            if not may_run_ahead(item):
                while waiting:
                    yield waiting.popleft().result()
                yield work(item)
                continue
            waiting.append(pool.submit(work, item))
            if len(waiting) > _AHEAD:
                yield waiting.popleft().result()
        yield from (each.result() for each in waiting)
