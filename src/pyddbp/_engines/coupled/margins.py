"""Exact covariances in sums of a Gaussian copula's margins, and the copula correlation that reproduces them.

A running total's covariance with any function of a normal variable follows from its covariances with that variable's
Hermite polynomials, and by Mehler's formula those are sums of powers of the normals' correlations.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pyddbp._discretize.lowering.factor_graph import Variable
from pyddbp._discretize.lowering.terms import Term
from pyddbp._engines.coupled.hermite import ORDERS, coefficients, values_at_nodes, with_covariance
from pyddbp._engines.coupled.scores import Scored
from pyddbp._types import Array


class MarginSums:
    def __init__(self, normals: frozenset[int], rows: Mapping[int, int]) -> None:
        self._normals, self._rows = normals, rows
        #: For a total, its covariance with each polynomial of each row's variable, and the normals that this covers.
        self._totals: dict[int, tuple[Array, int]] = {}
        self._born: dict[int, int] = {}

    def matched(self, variable: Variable, parents: list[Scored], among: Array, correlations: Array) -> Array:
        """The correlations of the parents' scores, corrected if the variable adds a margin to a total."""
        self._born[variable.index] = len(self._born)
        addends = self._addends(variable)
        if addends is None or not all(own.cells.is_continuous for own in parents):
            return among
        series = {
            parent: coefficients(sum(factor * term.evaluate({parent: values_at_nodes(own)}) for factor, term in terms))
            for (parent, terms), own in zip(addends.items(), parents, strict=True)
        }
        covariances, since = np.zeros((len(ORDERS), len(correlations))), len(self._born)
        for parent, terms in addends.items():
            if parent in self._normals:
                covariances += series[parent][:, None] * correlations[self._rows[parent]] ** ORDERS[:, None]
            else:
                covariances += terms[0][0] * self._totals[parent][0]
                since = self._totals[parent][1]
        self._totals[variable.index] = covariances, since
        total, margin = sorted(addends, key=self._normals.__contains__)
        if total in self._normals or self._born[margin] >= since:
            return among
        target = addends[total][0][0] * series[margin] @ self._totals.pop(total)[0][:, self._rows[margin]]
        return with_covariance(series[total] * series[margin], float(target), among)

    def _addends(self, variable: Variable) -> dict[int, list[tuple[float, Term]]] | None:
        """Each parent's part of the sum, if that is a function of a normal, or a multiple of a total."""
        branch = variable.branches[0]
        term = branch.arguments[0] if branch.law is None and len(variable.branches) == 1 else None
        if term is None or term.kind != "sum" or len(variable.parents) != 2 or variable.index in self._normals:
            return None
        if min(term.domain.tails) < math.inf or not self._normals.intersection(variable.parents):
            return None
        addends: dict[int, list[tuple[float, Term]]] = {parent: [] for parent in variable.parents}
        for factor, part in zip(term.data[1], term.arguments, strict=True):
            parent, *others = part.variables or ()
            if others or not (parent in self._normals or (parent in self._totals and part.kind == "variable")):
                return None
            addends[parent].append((factor, part))
        return addends
