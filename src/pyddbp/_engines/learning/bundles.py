"""Weighted Sobol points, or lines through them, over many shared unknowns.

Each mode has a map from normal scores, and answers for its own share of the density at every point.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pyddbp._engines.learning.coordinates import stretched
from pyddbp._engines.learning.modes import Mode
from pyddbp._engines.learning.posterior import Posterior, WeightedRows
from pyddbp._engines.learning.readings import Direct
from pyddbp._engines.learning.transport import fitted_transport, log_normal, normal_scores
from pyddbp._language import core
from pyddbp._laws.families.real_line import LOG_ROOT_TWO_PI
from pyddbp._laws.quadrature import log_sum
from pyddbp._laws.sobol import Sobol
from pyddbp._program.domain import TRUTHS
from pyddbp._types import Array

#: How much wider than a standard normal the points are, on leading axes and on the others. That fills the tails.
_SPREADS = 1.7, 1.12
#: Around a map with more misfit than this they are wider still, since its tails may be too light.
_FAITHFUL, _WARY_SPREADS = 0.05, (1.7, 1.35)
#: One map serves modes within so many standard deviations of each other, by both their measures.
_TOGETHER = 3.5
#: Shares are by Student's densities with this many degrees of freedom, which hand over gently between modes.
_FREEDOM = 20.0
#: A direction whose cosine with a leading axis is above this is that axis. A map with this misfit is still close.
_ALIGNED, _CLOSE = 0.99, 0.25


class Bundle(NamedTuple):
    """A unit direction in each map's scores, and even nodes along it. Without directions, it is plain points."""

    directions: Sequence[Array] = ()
    nodes: Array = np.zeros(1)


class BundleSample(NamedTuple):
    rows: WeightedRows
    #: The same rows, weighed as if the maps were exact.
    of_maps: WeightedRows
    scores: Array


class Maps:
    def __init__(self, posterior: Posterior, modes: list[Mode], work: float) -> None:
        self._posterior, self.size, self.log_unit = posterior, len(posterior.coordinates), modes[0].log_mass
        self._modes: list[Mode] = []
        for mode in modes:
            if all(max(own.distance(mode.centre), mode.distance(own.centre)) > _TOGETHER for own in self._modes):
                self._modes.append(mode)
        budget, ranks, self.maps = posterior.budget, _ranks(posterior), []
        self._jumps = int(np.count_nonzero(ranks > 1))
        for at, mode in enumerate(self._modes):
            end = budget.spent + work / len(self._modes)
            if found := fitted_transport(mode, partial(self._log_density, at), ranks, budget, end):
                self.maps.append((at, found))
        #: Whether the maps alone are near enough to the posterior to serve as a control variate.
        self.is_close = posterior.case_count == 1 and all(own.misfit < _CLOSE for _, own in self.maps)

    def sample(
        self, bundle: Bundle, seed: tuple[int, ...], first: int, count: int, is_weighed: bool = True
    ) -> BundleSample:
        """The weights sum to about `count` times the evidence over exp(`log_unit`)."""
        levels, normals = normal_scores(Sobol(self.size, seed), self.size, first, count)
        # The best of Sobol's coordinates go to the leading axes, and the last shifts the nodes of each line.
        shifts, normals = ndtr(normals[-1]) - 0.5, np.vstack((ndtri(levels), normals[:-1]))
        parts = []
        for position, (at, transport) in enumerate(self.maps):
            spreads = transport.spreads(*(_SPREADS if transport.misfit < _FAITHFUL else _WARY_SPREADS))
            scores = spreads * normals
            if bundle.directions:
                direction, step = bundle.directions[position], bundle.nodes[1] - bundle.nodes[0]
                scores -= np.outer(direction, direction @ scores)
                along, log_slopes = stretched(bundle.nodes[:, None] + step * shifts)
                # The density of a line is that of its points, integrated along it.
                precision, pull = direction**2 @ spreads[:, 0] ** -2, direction @ (scores / spreads**2)
                log_line = log_normal(scores, spreads) + (pull**2 / precision - np.log(precision)) / 2 + LOG_ROOT_TWO_PI
                logs = (log_slopes + np.log(step) - log_line).ravel()
                scores = (scores[:, None] + direction[:, None, None] * along).reshape(self.size, -1)
            else:
                logs = -log_normal(scores, spreads)
            points, log_volume = transport(scores)
            fitted = logs + log_normal(scores, np.ones_like(spreads)) + transport.log_mass - self.log_unit
            logs += log_volume + self._log_share(at, points) - self.log_unit
            parts.append([own.reshape(-1, len(bundle.nodes), count) for own in (scores, points, logs, fitted)])
        scores, points, logs, fitted = (
            np.concatenate(own, axis=2).reshape(len(own[0]), -1) for own in zip(*parts, strict=True)
        )
        values, cases = self._posterior.place(points)[0], self._posterior.case_count
        shape = (len(bundle.nodes), logs.size * cases // len(bundle.nodes)) if bundle.directions else ()
        of_maps = WeightedRows(values, np.exp(fitted[0]).repeat(cases) / cases, shape=shape)
        if not is_weighed:
            return BundleSample(of_maps, of_maps, scores)
        weights = np.nan_to_num(np.exp(self._posterior.log_rows(points) + logs.T))
        return BundleSample(WeightedRows(values, weights.ravel(), shape=shape), of_maps, scores)

    def directions(self, reading: Direct) -> list[Array]:
        """Where a node rises fastest. A line crosses the jumps of the density only if it must."""
        found, count = [], 1024
        scores = normal_scores(Sobol(self.size, (3,)), self.size, 0, count)[1]
        for _, transport in self.maps:
            values = self._posterior.place(transport(scores)[0], np.zeros(count, np.intp))[0]
            ranks = np.broadcast_to(reading.formula(values), count).argsort().argsort()
            slopes = np.linalg.lstsq(scores.T, ndtri((ranks + 0.5) / count), rcond=None)[0]
            jumps, others = np.split(slopes, [min(self._jumps, transport.leading)])
            if np.abs(slopes[: transport.leading]).max(initial=0.0) > _ALIGNED * np.linalg.norm(slopes) or (
                np.abs(jumps).max(initial=0.0) >= np.linalg.norm(others)
            ):
                found.append(np.eye(self.size)[np.abs(slopes[: transport.leading]).argmax()])
            else:
                found.append(np.append(0 * jumps, others / np.linalg.norm(others)))
        return found

    def _log_density(self, at: int, points: Array) -> Array:
        return self._posterior.log_density(points) + self._log_share(at, points)

    def _log_share(self, at: int, points: Array) -> Array | float:
        if len(self._modes) == 1:
            return 0.0
        squares = np.array([np.square(own.inverse @ (points - own.centre[:, None])).sum(axis=0) for own in self._modes])
        heights = np.array([[own.height] for own in self._modes])
        logs = heights - (_FREEDOM + self.size) / 2 * np.log1p(squares / _FREEDOM)
        return logs[at] - log_sum(logs)


def _ranks(posterior: Posterior) -> Array:
    """2 for a coordinate in which the density jumps, 1 for one that is bounded or sets a scale, and 0 for the rest."""
    scales, jumps = set(), set()
    for part in (part for factor in posterior.factors for part in core.walk(factor.forms[0])):
        if isinstance(part, core.Draw) and (at := 1 if part.family.name == "LogNormal" else part.family.scale):
            scales.update(core.names_in(part.parameters[at]))
        elif isinstance(part, core.Call) and (part.operation in TRUTHS or part.operation == "floor"):
            jumps.update(core.names_in(part))

    def rank(name: str) -> int:
        own = posterior.shared[name]
        is_scale = name in scales or np.isfinite([own.domain.low, own.domain.high]).any()
        return 2 if name in jumps or own.is_discrete else int(is_scale)

    return np.array([rank(own.name) for own in posterior.coordinates])
