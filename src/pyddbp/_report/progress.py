"""A progress bar for long work in a terminal."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Self, TextIO

from pyddbp._results.summaries import printable

#: Seconds before a bar appears, so that a quick answer shows none, and between two updates.
_DELAY, _INTERVAL = 0.5, 0.1
_BAR = 24


class ProgressBar:
    """Call it with a few words and the share done. It shows only on a terminal, and not for quick work.

    Leaving its `with` block wipes the line.
    """

    def __init__(self, stream: TextIO | None = None, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream = sys.stderr if stream is None else stream
        self._clock = clock
        self._started = clock()
        self._next = self._started + _DELAY
        self._shown = 0
        self._lock = threading.Lock()
        try:
            self._enabled = self._stream.isatty()
        except (AttributeError, ValueError):
            self._enabled = False

    def __call__(self, stage: str, done: float) -> None:
        if not self._enabled or (now := self._clock()) < self._next:
            return
        done = min(done, 1.0) if done > 0 else 0.0
        bar = ("#" * round(done * _BAR)).ljust(_BAR, "-")
        # A line that wraps cannot be drawn over.
        line = f"[{bar}] {done:4.0%} {now - self._started:3.0f} s  {printable(stage)}"[: self._columns() - 1]
        with self._lock:
            self._next = now + _INTERVAL
            self._shown = max(self._shown, len(line))
            self._write("\r" + line.ljust(self._shown))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            if self._shown:
                self._write("\r" + " " * self._shown + "\r")
            self._shown = 0

    def _columns(self) -> int:
        try:
            return os.get_terminal_size(self._stream.fileno()).columns or 80
        except (OSError, ValueError):
            return 80

    def _write(self, text: str) -> None:
        # A terminal that has gone must not stop the work.
        with contextlib.suppress(OSError, ValueError):
            self._stream.write(text)
            self._stream.flush()
