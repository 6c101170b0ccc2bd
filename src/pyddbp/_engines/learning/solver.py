"""One independent part of a fit: search it, choose a rule, and read its nodes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyddbp._engines.learning.grid import TensorRule
from pyddbp._engines.learning.modes import Mode, Search, find_modes
from pyddbp._engines.learning.posterior import MOST_AXES, Posterior, WeightedRows
from pyddbp._engines.learning.readings import NodeReader
from pyddbp._engines.learning.scatter import Scatter
from pyddbp._engines.learning.tallies import Outcome
from pyddbp._errors import Unsuited
from pyddbp._language.printing import listing
from pyddbp._results.accuracy import count_error

#: Nominal nanoseconds after which a fit that is not going to converge gives up, so that its warning comes soon.
PATIENCE = 2.5e9
#: The shares of the work that may go to the search for modes, and to a grid that the scattered points could replace.
_SEARCH_SHARE, _GRID_SHARE = 0.15, 0.4
#: The groups' quadrature may err by this share of rtol in the log density.
_INNER_SHARE = 1 / 8
#: An answer that is sure to be flagged takes in no more modes than this, and one if groups make each point dear.
_FEW_MODES = 3


class FitSolver:
    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self._rule: TensorRule | Scatter | None = None
        self._search = Search([Mode(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), 0.0, 0.0)], True)
        #: The error that no rule over the shared unknowns can see.
        self.doubt = 0.0

    def solve(self, readings: Mapping[str, NodeReader], rtol: float, work: float) -> Outcome:
        """Raises `Unsuited` if no value of the unknowns is found that the evidence allows."""
        posterior, budget = self.posterior, self.posterior.budget
        first, start, size = budget.spent, budget.spent, len(posterior.coordinates)
        if size:
            self._search = find_modes(posterior, _SEARCH_SHARE * work)
        if not (modes := self._search.modes):
            raise Unsuited
        if posterior.effects:
            self.doubt = posterior.fit_rules(_around(modes), _INNER_SHARE * rtol)
        if not self._search.is_complete:
            start = budget.spent
            self.doubt, work, modes = math.inf, min(work, PATIENCE / 4), modes[: 1 if posterior.effects else _FEW_MODES]
        found = Outcome()
        if size <= MOST_AXES and (grid := TensorRule(posterior, modes)).is_apt:
            self._rule, found = grid, grid.solve(readings, rtol, work, _GRID_SHARE if size else 1.0)
        short = found.short(readings, rtol)
        if size and ((short and not self.is_sharp) or not math.isfinite(found.log_evidence)):
            scatter = Scatter(posterior, modes, work)
            other = scatter.solve(short, rtol, start + work, start + min(work, PATIENCE))
            if math.isfinite(other.log_evidence) and len(short) == len(readings):
                self._rule, found.log_evidence, found.points = scatter, other.log_evidence, other.points
            for name, marginal in other.marginals.items():
                found.keep(name, marginal)
        if not math.isfinite(found.log_evidence):
            raise Unsuited
        found.work = budget.spent - first
        for marginal in found.marginals.values():
            count_error(marginal, self.doubt)
        return found

    @property
    def is_sharp(self) -> bool:
        """Whether its rule has been seen to integrate smooth functions far better than was asked."""
        return not self.posterior.coordinates or (isinstance(self._rule, TensorRule) and self._rule.is_sharp)

    @property
    def is_exact(self) -> bool:
        return not self.posterior.coordinates and not self.posterior.effects

    def rows(self, level: int) -> WeightedRows:
        """A rule for a forecast, finer with each level. Raises `Unsuited` if there is none."""
        if not self._rule or (rows := self._rule.rows(level)) is None:
            raise Unsuited
        return replace(rows, level=level)

    def summary(self, found: Outcome) -> dict[str, object]:
        posterior = self.posterior
        return {
            "shared": list(dict.fromkeys(own.node for own in posterior.shared.values())),
            "groups": sum(own.plate.size for own in posterior.effects),
            "normal": len(posterior.linear.names) if posterior.linear else 0,
            "modes": len(self._search.modes),
            "rule": "grid" if isinstance(self._rule, TensorRule) else "sobol",
            "points": found.points,
            "work": found.work,
        }

    def obstacle(self, rtol: float) -> str:
        """What makes this part hard, as a sentence."""
        posterior, modes = self.posterior, len(self._search.modes)
        names = listing(list(dict.fromkeys(own.unknown.node for own in posterior.coordinates)))
        if not self._search.is_complete and (modes > _FEW_MODES or len(posterior.coordinates) <= MOST_AXES):
            return (
                f"The search for modes of the posterior of {names} ended with {modes} found, and there may be more. "
                "Narrow the priors, or order the parameters whose labels can switch."
            )
        if rtol < self.doubt and self._search.is_complete:
            effects = listing([own.node for part in posterior.effects for own in part.plate.effects.values()])
            return f"The posterior of group effects such as {effects} has a jump, far peaks or a very long tail."
        if len(posterior.coordinates) > MOST_AXES:
            peaks = f", and it has {modes} modes" if modes > 1 else ""
            groups = " Effects that cross other groups, or hold them, are among those." if posterior.effects else ""
            return (
                f"The fit has {len(posterior.coordinates)} parameters that cannot be integrated out ({names}){peaks}."
                f"{groups} Raise rtol, ask for fewer nodes, or fix some parameters."
            )
        return f"The posterior of {names} has a jump, a thin ridge or a long tail. Raise rtol, or narrow the priors."


def _around(modes: list[Mode]) -> np.ndarray:
    """Points from the middle of each mode to far out in its tails."""
    size = len(modes[0].centre)
    ways = np.random.default_rng(0).standard_normal((size, 32 if size else 1))
    steps = ways / np.linalg.norm(ways, axis=0) * np.geomspace(0.5, 12.0, ways.shape[1])
    return np.hstack([mode.centre[:, None] + mode.axes @ steps for mode in modes[:4]])
