"""What a report or a command asked, and what came of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyddbp._language.origin import DataSummary
from pyddbp._language.specification import Specification
from pyddbp._results.result import Result
from pyddbp._results.summaries import TextTable

BEFORE, GIVEN = "prior", "given the evidence"


class Chapter(NamedTuple):
    """An analysis, in each of the forms in which it is put out."""

    title: str
    headline: str
    explanation: str
    tables: list[TextTable]
    #: By what it shows, the height of each picture in inches and a function that draws it on given axes.
    pictures: dict[str, tuple[float, Callable[[Any], Any]]]
    text: str
    figures: dict[str, Any]
    records: list[dict[str, Any]]
    converged: bool
    scenario: str = ""


class Case(NamedTuple):
    """One of the results that stand side by side."""

    name: str
    result: Result
    is_conditional: bool
    is_prior: bool = False


@dataclass(frozen=True)
class Study:
    """`scenarios` holds each one's "evidence" and "do", and `outcomes` its result or its exception."""

    title: str
    model: Specification
    scenarios: Mapping[str, Mapping[str, Any]]
    is_batch: bool
    outcomes: Mapping[str, Result | BaseException] = field(default_factory=dict)
    #: For each scenario that has evidence, the answer without it.
    priors: Mapping[str, Result] = field(default_factory=dict)
    chapters: Sequence[Chapter] = ()
    #: The nodes that have return periods.
    losses: frozenset[str] = frozenset()

    @property
    def results(self) -> dict[str, Result]:
        return {name: outcome for name, outcome in self.outcomes.items() if isinstance(outcome, Result)}

    @property
    def failures(self) -> dict[str, str]:
        failed = ((name, outcome) for name, outcome in self.outcomes.items() if not isinstance(outcome, Result))
        return {name: str(error) or type(error).__name__ for name, error in failed}

    @property
    def only(self) -> Result:
        """The result of a study that is not a batch."""
        (result,) = self.results.values()
        return result

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys(name for result in self.results.values() for name in result))

    @property
    def converged(self) -> bool:
        return all(result.converged for result in self.results.values()) and all(c.converged for c in self.chapters)

    @property
    def readings(self) -> tuple[DataSummary, ...]:
        return self.model._origin.readings if self.model._origin else ()

    @property
    def cases(self) -> list[Case]:
        """The results, after a prior to compare them with, unless one of the scenarios is that prior."""
        cases = [Case(name, result, bool(self.scenarios[name]["evidence"])) for name, result in self.results.items()]
        if not self.is_batch:
            cases = [case._replace(name=GIVEN if case.is_conditional else "") for case in cases]
        shared = [name for name in self.priors if not self.is_batch or not self.scenarios[name]["do"]]
        if not shared or any(not any(scenario.values()) for scenario in self.scenarios.values()):
            return cases
        return [Case("no evidence" if self.is_batch else BEFORE, self.priors[shared[0]], False, True), *cases]

    def varies(self, name: str) -> bool:
        """Whether the node is left uncertain in some scenario."""
        marginals = [result[name] for result in self.results.values() if name in result]
        return any(max(m.probabilities.values()) < 1 if m.labels else m.std() != 0 for m in marginals)
