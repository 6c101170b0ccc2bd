"""Time and peak memory."""

from __future__ import annotations

import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

Job = Callable[[], Any]

#: Repeats stop once they have taken this long, so that a slow job does not hold up the run.
PATIENCE = 3.0


@dataclass(frozen=True)
class Measured:
    answer: Any
    seconds: float
    megabytes: float = float("nan")

    @property
    def milliseconds(self) -> float:
        return 1e3 * self.seconds


def once(job: Job) -> Measured:
    start = time.perf_counter()
    answer = job()
    return Measured(answer, time.perf_counter() - start)


def in_turns(jobs: Sequence[Job], repeats: int, patience: float = PATIENCE) -> list[Measured]:
    """Each job's best time after a warm-up. They take turns, so that a busy spell slows them alike."""
    for job in jobs:
        job()
    rounds, deadline = [], time.perf_counter() + patience
    while len(rounds) < repeats and (len(rounds) < 2 or time.perf_counter() < deadline):
        rounds.append([once(job) for job in jobs])
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


def alone(job: Job, repeats: int = 1, *, warm_up: Job | None = None, limit: float = 60) -> Measured:
    """Best time and peak memory in a new process. Raises TimeoutError if that takes over `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_in_child, (job, repeats, warm_up or job)).get(limit)
        except multiprocessing.TimeoutError:
            raise TimeoutError(f"over {limit:g} s") from None


def _in_child(job: Job, repeats: int, warm_up: Job) -> Measured:
    first = once(warm_up)
    # A long job gains nothing from a warm-up.
    runs = [first if warm_up is job and first.seconds > PATIENCE else once(job)]
    while len(runs) < repeats and sum(run.seconds for run in runs) < PATIENCE / 2:
        runs.append(once(job))
    return replace(min(runs, key=lambda run: run.seconds), megabytes=_peak_bytes() / 1e6)


def _peak_bytes() -> int:
    if sys.platform == "linux":  # There, getrusage would count the parent's peak too.
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
