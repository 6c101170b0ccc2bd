"""The result of `Model.optimize`: the best choice, and all that was tried."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from pyddbp._analysis.display import Displayed
from pyddbp._analysis.goals import Goals, Limit
from pyddbp._language.evaluation import evaluate
from pyddbp._language.labels import as_number
from pyddbp._results.extras import import_extra
from pyddbp._results.result import Result
from pyddbp._results.summaries import TextTable, format_number


class Trial(NamedTuple):
    """One choice. Its figures and objective are nan if the model had no answer there."""

    choice: dict[str, Any]
    figures: dict[str, float]
    objective: float
    is_feasible: bool

    def limited(self, limit: Limit) -> float:
        known = {name: as_number(value) for name, value in self.choice.items()} | self.figures
        return float(evaluate(limit.quantity, known.__getitem__))


class Optimum(Displayed):
    """The best choice that meets the limits."""

    def __init__(
        self,
        best: Trial,
        trials: list[Trial],
        goals: Goals,
        is_maximum: bool,
        solve: Callable[[], Result],
        converged: bool,
    ) -> None:
        #: The value or label of each decision.
        self.choice = dict(best.choice)
        #: The objective at that choice.
        self.value = best.objective
        #: Whether the search settled, and the figures at the choice are within `rtol`.
        self.converged = converged
        self._best, self._tried, self._solve = best, trials, solve
        self._objective, self._bounds = goals.title, goals.limits
        self._sense = "maximize" if is_maximum else "minimize"
        #: Each limit's text, and what it limits at the choice.
        self._limits = [(limit.text, best.limited(limit)) for limit in goals.limits]

    @cached_property
    def result(self) -> Result:
        """The queried nodes, by default all, at the choice. It is worked out when it is first read."""
        return self._solve()

    def to_frame(self) -> Any:
        """A pandas table with a row for each choice that was tried: its decisions, figures and objective."""
        pandas = import_extra("pandas", "pandas", "to_frame")
        return pandas.DataFrame(self._trials()).rename_axis("trial")

    def _trials(self) -> list[dict[str, Any]]:
        """A decision that is called "objective" or "feasible" keeps that column."""
        return [
            trial.choice | trial.figures | {"objective": trial.objective, "feasible": trial.is_feasible} | trial.choice
            for trial in self._tried
        ]

    def plot(self, ax: Any = None) -> Any:
        """Draw the objective against the first limit, or with no limit the first decision, and return the axes."""
        from pyddbp._report.frontier import Point, plot_frontier

        limit, first = next(iter(self._bounds), None), next(iter(self.choice))

        def point(trial: Trial) -> Point:
            return Point(trial.limited(limit) if limit else trial.choice[first], trial.objective, trial.is_feasible)

        titles = limit.title if limit else first, self._objective
        # The frontier is of the best objective that each stricter or looser bound would allow.
        signs = (1 if limit.is_upper else -1, -1 if self._sense == "maximize" else 1) if limit else None
        bound = limit.bound if limit else None
        return plot_frontier(list(map(point, self._tried)), point(self._best), titles, bound, signs, ax)

    def _display(self) -> list[str | TextTable]:
        heading = f"{self._sense.capitalize()} {self._objective}: {format_number(self.value)}"
        verdict = "converged" if self.converged else "NOT CONVERGED"
        parts: list[str | TextTable] = [
            f"{heading}, {verdict} after {len(self._tried)} choices",
            TextTable(["decision", "choice"], [[name, _spell(value)] for name, value in self.choice.items()]),
        ]
        rows = [[text, format_number(value)] for text, value in self._limits]
        return [*parts, TextTable(["limit", "value"], rows)] if rows else parts


def _spell(value: Any) -> str:
    return format_number(value) if isinstance(value, float) else str(value)


def describe_choice(choice: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_spell(value)}" for name, value in choice.items())
