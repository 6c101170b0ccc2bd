"""The result of a sensitivity analysis: each cause's effect, ranked, tabled and drawn."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyddbp._analysis.display import ByName, Displayed, verdict
from pyddbp._errors import ModelError
from pyddbp._language.printing import received
from pyddbp._language.question import Between
from pyddbp._report.wording import amount
from pyddbp._results.extras import import_extra
from pyddbp._results.marginal import Marginal
from pyddbp._results.summaries import TextTable, format_number, percent


class State(NamedTuple):
    """A value or a band of a cause: its probability, and the target's mean and chance of its tail given it."""

    probability: float
    mean: float
    tail_probability: float


@dataclass(frozen=True, slots=True)
class Effect:
    """One cause's `states`, by label, value or band."""

    states: dict[str, State]

    @property
    def mean_range(self) -> tuple[float, float]:
        means = [state.mean for state in self.states.values()]
        return min(means), max(means)

    @property
    def tail_range(self) -> tuple[float, float]:
        chances = [state.tail_probability for state in self.states.values()]
        return min(chances), max(chances)


class Sensitivity(Displayed, ByName[Effect]):
    """A mapping from each cause to its `Effect`, the strongest first."""

    _kind = "causes"

    def __init__(
        self, effects: dict[str, Effect], target: str, p: float, marginal: Marginal, error: float, rtol: float
    ) -> None:
        self.target, self.p, self.error, self.rtol = target, p, error, rtol
        #: The target's figures when no cause is known. Its tail is what lies beyond `value_at_risk`.
        self.mean, self.value_at_risk = marginal.mean(), marginal.ppf(p)
        self.tail_probability = tail_event(marginal, p)[1]
        # Each swing is measured against the spread of what swings: the target, or the indicator of its tail.
        spread = marginal.std() if math.isfinite(marginal.std()) else marginal.ppf(0.9) - marginal.ppf(0.1)
        tail_spread = math.sqrt(self.tail_probability * (1 - self.tail_probability))

        def strength(name: str) -> float:
            swings = (effects[name].mean_range, spread), (effects[name].tail_range, tail_spread)
            return sum((high - low) / unit for (low, high), unit in swings if unit and math.isfinite(high - low))

        self._entries = {name: effects[name] for name in sorted(effects, key=strength, reverse=True)}

    @property
    def converged(self) -> bool:
        return self.error <= self.rtol

    def to_frame(self) -> Any:
        """A pandas table with a row for each cause, in order of rank."""
        pandas = import_extra("pandas", "pandas", "to_frame")
        rows = [(*effect.mean_range, *effect.tail_range) for effect in self.values()]
        columns = ["lowest mean", "highest mean", "lowest tail probability", "highest tail probability"]
        return pandas.DataFrame(rows, index=pandas.Index(list(self), name="cause"), columns=columns, dtype=float)

    def plot(self, ax: Any = None, *, kind: str = "mean") -> Any:
        """Draw a tornado chart of the "mean" or the "tail", and return matplotlib's axes."""
        from pyddbp._report.tornado import plot_tornado

        if kind == "mean":
            rows = [(name, *effect.mean_range) for name, effect in self.items()]
            return plot_tornado(rows, self.mean, f"mean of {self.target}", ax)
        if kind != "tail":
            raise ModelError(f"kind must be 'mean' or 'tail', not {received(kind)}.")
        rows = [(name, *effect.tail_range) for name, effect in self.items()]
        return plot_tornado(rows, self.tail_probability, f"P({self.target} beyond {amount(self.value_at_risk)})", ax)

    def _display(self) -> list[str | TextTable]:
        rows = [
            [
                "" if position else name,
                label,
                f"{state.probability:.3g}",
                format_number(state.mean),
                f"{state.tail_probability:.3g}",
            ]
            for name, effect in self.items()
            for position, (label, state) in enumerate(effect.states.items())
        ]
        heading = (
            f"{self.target}: mean {format_number(self.mean)}, tail beyond {format_number(self.value_at_risk)} "
            f"({percent(str(self.p))}), {verdict(self.error, self.rtol)}"
        )
        return [heading, TextTable(["cause", "state", "probability", "mean", "P(tail)"], rows, names=2)]


def tail_event(marginal: Marginal, p: float) -> tuple[Between, float]:
    """What lies above the quantile or, if that is the greatest value, at it; and its probability."""
    threshold = marginal.ppf(p)
    above = marginal.sf(threshold)
    return Between(threshold, math.inf, above == 0, True), above or marginal._mass_at(threshold)
