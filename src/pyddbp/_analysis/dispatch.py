"""Solve many questions on threads or on an executor. One that fails leaves its error in its place."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor
from dataclasses import dataclass, replace
from functools import partial
from threading import Event
from typing import Any, TypeAlias

from pyddbp._aggregate.memo import Memo
from pyddbp._engines.interface import Answer, Settings
from pyddbp._engines.routes import answer
from pyddbp._errors import Error, ModelError
from pyddbp._language.printing import received
from pyddbp._language.question import Question
from pyddbp._parallel import in_order

Solved: TypeAlias = Answer | Exception
Report: TypeAlias = Callable[[str, float], None]
Solver: TypeAlias = Callable[[Sequence[Question], Report], list[Solved]]

#: Enough chunks to keep a cluster busy, yet the model is sent this many times at most.
_MOST_CHUNKS = 64
#: Seconds for the first and the second scenario. Quicker ones are mostly Python, which threads only slow down.
#: No result depends on the choice.
_PATIENCE = 1.0, 0.1


@dataclass(frozen=True, slots=True, eq=False)
class Chunk:
    """Questions that travel together, so that the forms they share are pickled once."""

    questions: Sequence[Question]
    method: str
    settings: Settings


def solve_chunk(chunk: Chunk) -> list[Solved]:
    settings = replace(chunk.settings, memo=Memo())
    return [_solve(question, chunk.method, settings) for question in chunk.questions]


def solver_for(executor: Executor | None, method: str, settings: Settings, has_threads: bool) -> Solver:
    """On an executor each question has one thread, unless the caller gave a number of `threads`."""
    if executor is None:
        return partial(_on_threads, method, settings, Memo())
    if not callable(getattr(executor, "submit", None)):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {received(executor)}.")
    return partial(_on_executor, executor, method, settings if has_threads else replace(settings, threads=1))


def _on_threads(
    method: str, settings: Settings, memo: Memo, questions: Sequence[Question], report: Report
) -> list[Solved]:
    stopped = Event()
    found: list[Solved] = []

    def check_stopped(stage: str, done: float) -> None:
        if stopped.is_set():
            raise CancelledError

    def solve_all(part: Sequence[Question], workers: int) -> None:
        each = replace(settings, threads=settings.threads // workers, progress=check_stopped, memo=memo)
        for solved in in_order(lambda question: _solve(question, method, each), part, workers):
            found.append(solved)
            report("scenarios", len(found) / len(questions))

    try:
        # Scenarios run alone, with threads inside them, until they prove slow. The first also fills the memo.
        for patience in _PATIENCE:
            start = time.perf_counter()
            solve_all(questions[len(found) : len(found) + 1], 1)
            if is_slow := time.perf_counter() - start > patience:
                break
        rest = questions[len(found) :]
        solve_all(rest, min(settings.threads, len(rest)) if is_slow and rest else 1)
    finally:
        # Ctrl-C reaches only this thread. The others stop when they next report progress.
        stopped.set()
    return found


def _on_executor(
    executor: Executor, method: str, settings: Settings, questions: Sequence[Question], report: Report
) -> list[Solved]:
    size = max(math.ceil(len(questions) / _MOST_CHUNKS), 1)
    chunks = [Chunk(questions[start : start + size], method, settings) for start in range(0, len(questions), size)]
    futures = [executor.submit(solve_chunk, chunk) for chunk in chunks]
    found: list[Solved] = []
    try:
        for chunk, future in zip(chunks, futures, strict=True):
            found += _collect(executor, chunk, future)
            report("scenarios", len(found) / len(questions))
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return found


def _collect(executor: Executor, chunk: Chunk, future: Any) -> list[Solved]:
    """If a chunk is lost with its worker, its questions go again one by one: a single one may be to blame."""
    try:
        return future.result()
    except Exception as error:
        if len(chunk.questions) == 1:
            return [error]
        singles = [replace(chunk, questions=[question]) for question in chunk.questions]
        try:
            futures = [executor.submit(solve_chunk, single) for single in singles]
        except Exception:
            return [error] * len(singles)
        return [_collect(executor, *pair)[0] for pair in zip(singles, futures, strict=True)]


def _solve(question: Question, method: str, settings: Settings) -> Solved:
    try:
        return answer(question, method, settings)
    except Error as error:
        # The traceback would keep the failed inference's tables alive.
        return error.with_traceback(None)
    except Exception as error:
        return error
