"""Sharing the tasks of a large step among threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor


class Workers:
    """The calling thread and its helpers, who start only when a step is large enough to need them."""

    def __init__(self, threads: int) -> None:
        self._helpers = threads - 1
        self._pool: ThreadPoolExecutor | None = None
        self.spread = self._spread if threads > 1 else None

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        self.spread = None
        if self._pool is not None:
            self._pool.shutdown()

    def _spread(self, run_task: Callable[[int], None], tasks: int) -> None:
        from concurrent.futures import ThreadPoolExecutor

        if self._pool is None:
            self._pool = ThreadPoolExecutor(self._helpers, "pyddbp")
        waiting = list(range(tasks))

        def work() -> None:
            while True:
                try:
                    task = waiting.pop()
                except IndexError:
                    return
                run_task(task)

        helpers = [self._pool.submit(work) for _ in range(min(self._helpers, tasks - 1))]
        work()
        for helper in helpers:
            helper.result()
