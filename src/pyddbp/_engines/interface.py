"""What every engine takes and gives."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from pyddbp._records import record

if TYPE_CHECKING:
    from pyddbp._aggregate.memo import Memo
    from pyddbp._results.marginal import Marginal

METHODS = ("auto", "ddjt", "bfe", "ddbp", "trc", "sample")
DEFAULT_MAX_MEMORY = 2 * 1024**3
#: The work of one question over all its routes, in nominal nanoseconds.
MOST_WORK = 2e10


class Budget:
    """Work in nominal nanoseconds. It is counted and never timed, so that answers repeat on a busy machine."""

    def __init__(self, total: float = MOST_WORK, whole: Budget | None = None) -> None:
        self.total, self.spent, self._whole = total, 0.0, whole

    @property
    def left(self) -> float:
        return max(self.total - self.spent, 0.0)

    def spend(self, work: float) -> None:
        self.spent += work
        if self._whole:
            self._whole.spend(work)

    def part(self, share: float) -> Budget:
        """A share of what is left. What is spent of it is spent of this budget too."""
        return Budget(share * self.left, self)


def _ignore_progress(stage: str, done: float) -> None:
    pass


@record
class Settings:
    """The options of one inference."""

    rtol: float = 1e-3
    max_memory: int = DEFAULT_MAX_MEMORY
    threads: int = 1
    #: Called now and then with a few words and the share of that stage that is done.
    progress: Callable[[str, float], None] = _ignore_progress
    #: What the scenarios of a batch share.
    memo: Memo | None = None
    #: Whether the means that are asked for are parts of one total. Each is then judged by its size, or by the average.
    means_are_parts: bool = False
    #: What this route may spend. The table of routes makes a new one for each question.
    budget: Budget = field(default_factory=Budget)


class Mean(NamedTuple):
    """`error` is in the units of rtol, and `allowed` is the absolute error that an rtol of 1 allows."""

    value: float
    error: float
    allowed: float


@dataclass(slots=True, eq=False, repr=False)
class Answer:
    """The queried marginals, each with its error estimate. `diagnostics` holds only plain data.

    A route may leave out nodes that it cannot answer. Where only means were asked for, it may give those alone.
    """

    method: str
    marginals: dict[str, Marginal]
    log_evidence: float
    diagnostics: dict[str, Any] = field(default_factory=dict)
    means: dict[str, Mean] = field(default_factory=dict)

    def errors(self) -> dict[str, float]:
        return {name: found.error for name, found in (self.means or self.marginals).items()}


@record
class Plan:
    """What an engine offers to do for one question."""

    method: str
    #: Why "auto" takes it, as the end of a sentence that starts with "because".
    reason: str
    #: None gives way to the next route, as a `ResourceLimitError` does.
    run: Callable[[], Answer | None]
    #: More lines for `explain`.
    describe: Callable[[], list[str]] = list
    #: A quicker `run`, if there is one, that gives only `Answer.means`.
    run_means: Callable[[], Answer | None] | None = None
    #: Whether it leaves out dependence, which its own error estimate cannot see.
    needs_audit: bool = False
    #: Whether its only error is rounding.
    is_exact: bool = False


def mean_of(marginal: Marginal) -> Mean:
    mean = marginal.mean()
    allowed = max(min(marginal.std(), abs(mean)), marginal.ppf(0.75) - marginal.ppf(0.25))
    return Mean(mean, marginal.error, allowed if math.isfinite(mean) else 0.0)


def describe_memory(memory: float, settings: Settings) -> str:
    return f"{memory / 1e6:.3g} MB of memory" + (", which is over max_memory" if memory > settings.max_memory else "")
