"""The heavy point masses of a sum of unlike terms, and their transform, so that lattices can be rid of them.

A point mass takes some number of claims on atoms from each factor. Each such choice has a cost: how much lighter it is
than the factor's heaviest, as a rounded logarithm. All choices up to a total cost are listed. A set of that kind has a
transform that one pass over the factors gives, from the same spread atoms as the whole sum has.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pyddbp._aggregate.atoms import lattice_step
from pyddbp._aggregate.portfolio.pooled_terms import PooledTerms
from pyddbp._kernels import generating
from pyddbp._rounding import add, merge
from pyddbp._types import Array

#: A cost of 1 stands for this difference of logs. A finer unit would lengthen the pass over the factors.
_UNIT = 2.0
#: Point masses under this are left to the lattices, unless all that rounding can tell from 0 can be listed.
_LIGHT, _SLIGHT = 1e-7, 1e-17
#: As for a compound sum: several times what a marginal keeps, and a few milliseconds to sort.
_MOST_ATOMS = 60_000
#: So many points, each with some twenty costs, come to about the same.
_FEW_POINTS = 3000
#: No point mass is sought with more claims than this in one factor, or with so many claims of so many values in all.
_MOST_CLAIMS, _MANY_CLAIMS, _MANY_VALUES = 3000, 25, 200


class Choice(NamedTuple):
    claims: int
    log_mass: float
    cost: int


def _all_choices(factors: PooledTerms) -> tuple[Array, Array, Array] | None:
    """By factor and number of claims: the log of the mass, that of its heaviest atom, and how many atoms it has."""
    copies, zero = factors.copies[:, None], factors.log_zero[:, None]
    on_atoms, heaviest = factors.on_atoms[:, None], np.zeros(copies.shape)
    np.maximum.at(heaviest[:, 0], factors.owners, factors.masses)
    is_blurred = factors.claims > _MANY_CLAIMS and len(factors.values) > _MANY_VALUES
    if is_blurred or (mean := (copies * on_atoms).max()) > _MOST_CLAIMS:
        return None
    claims = np.arange(min(copies.max(), mean + 9 * math.sqrt(mean) + 12) + 1)
    steps = np.log(np.maximum(copies - claims[:-1], 0) / claims[1:] * on_atoms) - zero
    logs = copies * zero + np.hstack([np.zeros_like(zero), steps.cumsum(axis=1)])
    # The same atoms in any order are one point mass.
    peak = np.minimum(np.nan_to_num(gammaln(claims + 1) + claims * np.log(heaviest / on_atoms)), 0)
    sizes = np.maximum(factors.by_factor(np.ones(len(factors.owners))), 1)[:, None]
    return logs, logs + peak, np.exp(np.minimum(gammaln(sizes + claims) - gammaln(sizes) - gammaln(claims + 1), 100))


def _most_cost(costs: Array, counts: Array, light: int, slight: int) -> int:
    """The greatest total cost whose point masses are few enough."""
    totals = np.eye(1, slight + 1)[0]
    for own_costs, own_counts in zip(costs, counts, strict=True):
        if np.count_nonzero(kept := own_costs <= slight) > 1 or own_counts[kept][0] > 1:
            totals = np.convolve(totals, np.bincount(own_costs[kept], own_counts[kept]))[: slight + 1].clip(max=1e30)
    most = int(totals.cumsum().searchsorted(_MOST_ATOMS)) - 1
    return most if most == slight else min(most, light)


class PointMasses:
    """`values` and `masses` are those that are listed. With `only_zero`, that is just the sum of no claims."""

    def __init__(self, factors: PooledTerms, only_zero: bool) -> None:
        self._factors, self._most_cost, self._merges = factors, 0, False
        self._choices = [[Choice(0, log_mass, 0)] for log_mass in (factors.copies * factors.log_zero).tolist()]
        if not only_zero and (found := _all_choices(factors)):
            self._choose(*found)
        self.values, self.masses = self._listed()

    def _choose(self, logs: Array, peaks: Array, counts: Array) -> None:
        best = peaks.max(axis=1, keepdims=True)
        light, slight = (int((best.sum() - math.log(mass)) // _UNIT) for mass in (_LIGHT, _SLIGHT))
        if light < 0:
            return
        costs = np.rint(np.minimum((best - peaks) / _UNIT, slight + 1)).astype(np.intp)
        values, most_claims = self._factors.values, np.where(costs <= slight, np.arange(costs.shape[1]), 0).max(axis=1)
        # On a coarse lattice the choices, however many, fall on few points.
        self._merges = most_claims.sum() * np.abs(values).max(initial=0.0) < _FEW_POINTS * lattice_step(values)
        if (most := slight if self._merges else _most_cost(costs, counts, light, slight)) >= 0:
            self._most_cost = most
            self._choices = [
                [
                    Choice(claims, own_logs.item(claims), own.item(claims))
                    for claims in np.flatnonzero(own <= most).tolist()
                ]
                for own_logs, own in zip(logs, costs, strict=True)
            ]

    def _listed(self) -> tuple[Array, Array]:
        values, masses, costs, log_common = np.zeros(1), np.ones(1), np.zeros(1, dtype=np.intp), 0.0
        is_bare = all(len(own) == 1 and not own[0].claims for own in self._choices)
        each = [] if is_bare else self._factors.atoms(self._factors.values)
        # Dear factors first, so that the list stays short for as long as may be.
        for factor in np.argsort([-min(c.cost or 99 for c in own) for own in self._choices], kind="stable"):
            choices, grown = self._choices[factor], []
            if len(choices) == 1 and not choices[0].claims:
                log_common += choices[0].log_mass
                continue
            (atoms, shares), power, claims = each[factor], (np.zeros(1), np.ones(1)), 0
            for choice in choices:
                for _ in range(choice.claims - claims):
                    power = merge(add(power[0][:, None], atoms).ravel(), np.outer(power[1], shares).ravel())
                kept, claims = costs <= self._most_cost - choice.cost, choice.claims
                own = np.outer(masses[kept], math.exp(choice.log_mass) * power[1]).ravel()
                own_costs = (costs[kept] + choice.cost).repeat(len(power[0]))
                grown.append((add(values[kept, None], power[0]).ravel(), own, own_costs))
            values, masses, costs = map(np.concatenate, zip(*grown, strict=True))
            if self._merges:
                by_cost = [(*merge(values[costs == cost], masses[costs == cost]), cost) for cost in np.unique(costs)]
                values, masses, costs = np.hstack([np.broadcast_arrays(*own) for own in by_cost])
        return merge(values, masses * math.exp(log_common))

    def levels(self, width: int) -> Array:
        """The transform of the sum of no factors, with a row for each total cost."""
        return np.eye(self._most_cost + 1, 1, dtype=complex).repeat(width, axis=1)

    def multiply(self, levels: Array, factors: slice, atoms: Array, log_weights: Array, log_scales: Array) -> None:
        """Bring some more factors into `levels`, each divided by exp of its `log_scales`. They sum to the transform.

        A row of `atoms` is the transform of one of a factor's claims on atoms, divided by exp of its `log_weights`.
        """
        log_common = 0.0
        for choices, own, log_weight, log_scale in zip(
            self._choices[factors], atoms, log_weights, log_scales, strict=True
        ):
            if len(choices) == 1 and not choices[0].claims:
                log_common += choices[0].log_mass - log_scale
                continue
            terms = [
                (n, math.exp(min(log_mass + n * log_weight - log_scale, 700)), cost) for n, log_mass, cost in choices
            ]
            generating.multiply_levels(levels.view(float), own.view(float), np.array(terms))
        levels *= math.exp(min(log_common, 700))
