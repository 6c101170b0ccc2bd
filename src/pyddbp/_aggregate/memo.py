"""What the scenarios of a batch share: severities, bounds and lattices that one of them has already computed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, TypeVar

Value = TypeVar("Value")

#: The lattice points to keep, and what anything but a lattice counts for.
_ROOM, _USUAL_SIZE = 2**23, 2**13


class Memo:
    """A value depends on its key alone, so no answer depends on the order of the scenarios, or on what is kept."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Any, int]] = {}
        self._size = 0
        self._lock = Lock()

    def recall(self, key: Hashable, compute: Callable[[], Value], size: int = _USUAL_SIZE) -> Value:
        """Threads that miss at once each compute the value, which is cheaper than to make them wait."""
        with self._lock:
            if entry := self._kept.pop(key, None):
                self._kept[key] = entry
                return entry[0]
        value = compute()
        with self._lock:
            if key not in self._kept:
                self._kept[key], self._size = (value, size), self._size + size
            while self._size > _ROOM:
                self._size -= self._kept.pop(next(iter(self._kept)))[1]
        return value
