"""Evidence under coupling: expectation propagation (Minka) on the Gaussian of the normal scores.

Each likelihood keeps its exact table in its own region. It reaches all other regions through the Gaussian site
that has the same effect on its parents' mean and covariance. With linear Gaussian models that loses nothing.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from pyddbp._discretize.cells.points import along
from pyddbp._engines.coupled.scores import Scored
from pyddbp._types import Array

#: Expectation propagation may oscillate, so it ends after so many sweeps, or at a change far below any rtol.
_MOST_SWEEPS, _SETTLED = 60, 1e-6


@dataclass(slots=True)
class _Site:
    variables: tuple[int, ...]
    rows: list[int]
    log_table: Array
    precision: Array
    shift: Array
    #: The region's belief, and the log of what the site adds to the evidence.
    belief: Array
    log_scale: float = 0.0


class Conditioning:
    def __init__(
        self,
        priors: Mapping[int, Scored],
        rows: Mapping[int, int],
        correlations: Array,
        log_tables: Mapping[tuple[int, ...], Array],
    ) -> None:
        self._rows = rows
        self._priors = {index: own._replace(scores=own.scores * own.fidelity) for index, own in priors.items()}
        self.mean, self._covariance = np.zeros(len(correlations)), correlations.copy()
        self._log_z = 0.0
        self._sites = [
            _Site(scope, [rows[v] for v in scope], table, np.zeros((len(scope),) * 2), np.zeros(len(scope)), table)
            for scope, table in log_tables.items()
        ]
        self.settled = False

    def run(self) -> float:
        """The log of the evidence's probability."""
        for sweep in range(_MOST_SWEEPS):
            before = self.mean.copy(), np.diag(self._covariance).copy()
            for site in self._sites:
                if not self._update(site, step=1.0 if sweep < 8 else 0.5):
                    return -math.inf
            change = np.abs(self.mean - before[0]).max() + np.abs(np.diag(self._covariance) - before[1]).max()
            if len(self._sites) == 1 or change < _SETTLED:
                self.settled = True
                break
        return self._log_z + sum(site.log_scale for site in self._sites)

    def _update(self, site: _Site, step: float) -> bool:
        parents = [self._priors[variable] for variable in site.variables]
        size = len(parents)
        mean, covariance = self.mean[site.rows], self._covariance[site.rows][:, site.rows]
        widen = np.eye(size) - covariance @ site.precision
        if np.linalg.det(widen) <= 1e-14:
            # Without this site the rest would be no distribution; it keeps its last fit.
            return True
        cavity = np.linalg.solve(widen, np.column_stack([covariance, mean - covariance @ site.shift]))
        cavity_mean, cavity_covariance = cavity[:, -1], cavity[:, :-1]
        log_cavity = _log_gaussian_joint(parents, cavity_mean, cavity_covariance)
        (plain, log_plain), (site.belief, log_mass) = _normalised(log_cavity), _normalised(log_cavity + site.log_table)
        if log_mass == -math.inf:
            return False
        # Measured against the cavity on the same cells, a flat likelihood gives exactly no site.
        (old_precision, old_shift), (precision, shift) = _natural(plain, parents), _natural(site.belief, parents)
        precision, shift = step * (precision - old_precision - site.precision), step * (shift - old_shift - site.shift)
        if np.linalg.eigvals(np.eye(size) + covariance @ precision).real.min() > 1e-3:
            self._log_z += _log_expectation(mean, covariance, precision, shift)
            gain = np.linalg.solve((np.eye(size) + precision @ covariance).T, self._covariance[site.rows]).T
            self.mean += gain @ (shift - precision @ mean)
            self._covariance -= gain @ precision @ self._covariance[site.rows]
            site.precision, site.shift = site.precision + precision, site.shift + shift
        site.log_scale = (
            log_mass - log_plain - _log_expectation(cavity_mean, cavity_covariance, site.precision, site.shift)
        )
        return True

    def posterior(self, variable: int, is_listed: bool) -> Array:
        for site in self._sites:
            if variable in site.variables and site.belief is not site.log_table:
                return site.belief.sum(axis=tuple(a for a, other in enumerate(site.variables) if other != variable))
        prior, row = self._priors[variable], self._rows[variable]
        if is_listed or not prior.is_fine:
            return _with_mean_score(prior, self.mean[row])
        low, high = (prior.bounds - self.mean[row]) / math.sqrt(max(self._covariance[row, row], 1e-12))
        masses = np.where(low + high < 0, ndtr(high) - ndtr(low), ndtr(-low) - ndtr(-high)).clip(0)
        return masses / masses.sum()


def _log_gaussian_joint(parents: list[Scored], mean: Array, covariance: Array) -> Array:
    """The parents' prior masses, reweighted so that their scores have this Gaussian law."""
    size = len(parents)
    floor = 2 * max(min(max(1 - own.resolved, 1e-6), 0.01) for own in parents)
    spreads, axes = np.linalg.eigh(0.5 * (covariance + covariance.T))
    precision = (axes / spreads.clip(floor)) @ axes.T
    away = [
        along(own.scores - centre, axis, size) for axis, (own, centre) in enumerate(zip(parents, mean, strict=True))
    ]
    logs: Any = sum(along(np.log(own.masses) + 0.5 * own.scores**2, axis, size) for axis, own in enumerate(parents))
    return logs - 0.5 * sum(precision[i, j] * u * v for i, u in enumerate(away) for j, v in enumerate(away))


def _normalised(logs: Array) -> tuple[Array, float]:
    peak = logs.max()
    if not peak > -math.inf:
        return logs, -math.inf
    masses = np.exp(logs - peak)
    return masses / masses.sum(), float(peak + np.log(masses.sum()))


def _natural(joint: Array, parents: list[Scored]) -> tuple[Array, Array]:
    """The precision and the shift of the Gaussian with this joint's moments of the scores."""
    scores = [along(own.scores, axis, len(parents)) for axis, own in enumerate(parents)]
    mean = np.array([(joint * score).sum() for score in scores])
    away = [score - centre for score, centre in zip(scores, mean, strict=True)]
    precision = np.linalg.inv(
        np.array([[(joint * u * v).sum() for u in away] for v in away]) + 1e-9 * np.eye(len(away))
    )
    return precision, precision @ mean


def _log_expectation(mean: Array, covariance: Array, precision: Array, shift: Array) -> float:
    """The log of the mean of exp(shift . u - u . precision . u / 2) under a Gaussian."""
    narrowing, pull = np.eye(len(mean)) + covariance @ precision, shift - precision @ mean
    at_mean = shift @ mean - 0.5 * mean @ precision @ mean
    return float(
        at_mean + 0.5 * pull @ np.linalg.solve(narrowing, covariance @ pull) - 0.5 * np.linalg.slogdet(narrowing)[1]
    )


def _with_mean_score(prior: Scored, target: float) -> Array:
    """The masses nearest the prior's whose mean score is the target. For two states that is exact."""
    masses, slope = prior.masses, 0.0
    for _ in range(30):
        mean = masses @ prior.scores
        variance = masses @ (prior.scores - mean) ** 2
        if abs(mean - target) < 1e-10 or variance < 1e-12:
            break
        stride = 4 / np.ptp(prior.scores)
        slope += np.clip((target - mean) / variance, -stride, stride)
        masses = _normalised(np.log(prior.masses) + slope * prior.scores)[0]
    return masses
