"""Independent jobs on threads. What the jobs are never depends on the number of threads, so no result does."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Value = TypeVar("Value")


def in_order(function: Callable[[Item], Value], items: Sequence[Item], threads: int) -> Iterator[Value]:
    """As `map`, with the caller's state of NumPy's warnings. After an error or Ctrl-C, no further job starts."""
    if threads < 2 or len(items) < 2:
        yield from map(function, items)
        return
    from concurrent.futures import ThreadPoolExecutor

    warnings = np.geterr()

    def run(item: Item) -> Value:
        with np.errstate(**warnings):
            return function(item)

    pool = ThreadPoolExecutor(min(threads, len(items)), "pyddbp")
    try:
        yield from pool.map(run, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
