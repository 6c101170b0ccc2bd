"""What every engine takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pyddbp._records import record
from pyddbp._results.marginal import Marginal

if TYPE_CHECKING:
    from pyddbp._aggregate.memo import Memo

METHODS = ("auto", "ddjt", "bfe", "ddbp", "trc", "sample")
DEFAULT_MAX_MEMORY = 2 * 1024**3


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


@dataclass(slots=True, eq=False, repr=False)
class Answer:
    """The queried marginals, each with its error estimate. `diagnostics` holds only plain data."""

    method: str
    marginals: dict[str, Marginal]
    log_evidence: float
    diagnostics: dict[str, Any] = field(default_factory=dict)
