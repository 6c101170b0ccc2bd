"""Exact covariances in the linear part of a network, and the copula correlation that reproduces them.

Regressing scores on scores drifts when the noise is skewed. Where covariances can be carried exactly, matching them
keeps the variance of every sum right (the NORTA construction of Cario and Nelson).
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pyddbp._discretize.factors.bound_laws import family_name
from pyddbp._discretize.lowering.factor_graph import FactorGraph, Variable
from pyddbp._engines.coupled.hermite import coefficients, values_at_nodes, with_covariance
from pyddbp._engines.coupled.scores import Scored
from pyddbp._types import Array


def linear_slopes(variable: Variable) -> list[float] | None:
    """The slope in each parent, if the variable is linear in them with independent noise."""
    if not variable.parents:
        return []
    branch = variable.branches[0]
    noisy = family_name(branch.law) == "Normal" and branch.arguments[1].is_constant
    if len(variable.branches) > 1 or not (branch.law is None or noisy) or not branch.arguments[0].is_linear:
        return None
    slopes = dict.fromkeys(variable.parents, 0.0)
    pending = [(1.0, branch.arguments[0])]
    while pending:
        factor, term = pending.pop()
        if term.kind == "variable":
            slopes[term.data] += factor
        elif term.kind == "sum":
            pending += [(factor * c, part) for c, part in zip(term.data[1], term.arguments, strict=True)]
    return list(slopes.values())


def skewed_linear_part(network: FactorGraph) -> dict[int, list[float]]:
    """The slopes of the variables whose covariances can be carried; nothing, if they are all normal anyway."""
    found: dict[int, list[float]] = {}
    if all(v.parents or family_name(v.branches[0].law) == "Normal" for v in network.variables.values()):
        return found
    for index, variable in network.variables.items():
        slopes = linear_slopes(variable)
        light = min(variable.domain.tails) == math.inf
        if slopes is not None and light and all(parent in found for parent in variable.parents):
            found[index] = slopes
    return found


class Covariances:
    def __init__(self, slopes: Mapping[int, list[float]], rows: Mapping[int, int], width: int) -> None:
        self._slopes, self._rows = slopes, rows
        self._matrix = np.zeros((width, width) if slopes else (0, 0))

    def add(self, variable: Variable, own: Scored) -> None:
        if variable.index not in self._slopes:
            return
        slopes, place = np.array(self._slopes[variable.index]), self._rows[variable.index]
        parents = [self._rows[parent] for parent in variable.parents]
        row = slopes @ self._matrix[parents]
        if parents:
            branch = variable.branches[0]
            row[place] = row[parents] @ slopes + (branch.arguments[1].data ** 2 if branch.law else 0.0)
        else:
            low, high = own.cells.ends
            centres = 0.5 * (low + high)
            row[place] = own.masses @ ((centres - own.masses @ centres) ** 2 + (high - low) ** 2 / 12)
        self._matrix[place] = self._matrix[:, place] = row

    def matched(self, variable: Variable, parents: list[Scored], among: Array) -> Array:
        """The correlations of the parents' scores, corrected where their covariance is known."""
        known = len(parents) == 2 and all(parent in self._slopes for parent in variable.parents)
        if not known or not among[0, 1] or not all(own.cells.is_continuous for own in parents):
            return among
        first, second = (self._rows[parent] for parent in variable.parents)
        target = self._matrix[first, second] / math.sqrt(self._matrix[first, first] * self._matrix[second, second])
        left, right = (coefficients(values_at_nodes(own)) for own in parents)
        return with_covariance(left * right / (np.linalg.norm(left) * np.linalg.norm(right)), target, among)
