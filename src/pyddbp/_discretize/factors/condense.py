"""Stand a few hundred weighted points in for many data, so that a likelihood's cost stops growing with them."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from pyddbp._discretize.factors.bound_laws import FamilyLaw
from pyddbp._discretize.lowering.factor_graph import Branch
from pyddbp._types import Array

_GROUPS = 160


def condensed(values: Array, branches: tuple[Branch, ...]) -> tuple[Array, Array]:
    """Points and weights whose weighted log likelihood is that of the data."""
    if any(term.per_datum for branch in branches for term in branch.terms) or len(values) == 1:
        return values, np.ones(len(values))
    points, counts = np.unique(values, return_counts=True)
    if len(points) <= 3 * _GROUPS or len(branches) > 1 or not _is_smooth_in_the_datum(branches[0]):
        return points, counts
    # Even steps of normal score leave the extreme data, which weigh most, in groups of their own.
    starts = np.unique((ndtr(np.linspace(-1, 1, _GROUPS) * np.sqrt(2 * np.log(len(points)))) * len(points)).astype(int))
    starts = starts[starts < len(points)]
    group = np.searchsorted(starts, np.arange(len(points)), side="right") - 1
    sizes = np.bincount(group, counts)
    means = np.bincount(group, counts * points) / sizes
    sds = np.sqrt(np.bincount(group, counts * (points - means[group]) ** 2) / sizes)
    standard = (points - means[group]) / np.where(sds > 0, sds, 1.0)[group]
    # Two Gauss points keep each group's first three moments, so the error is of the fourth order in its width.
    half_skews = np.bincount(group, counts * standard**3) / sizes / 2
    nodes = half_skews + np.array([[-1.0], [1.0]]) * np.hypot(half_skews, 1.0)
    return (means + sds * nodes).ravel(), (sizes / (1 + nodes**2)).ravel()


def _is_smooth_in_the_datum(branch: Branch) -> bool:
    if not isinstance(branch.law, FamilyLaw):
        return False
    family = branch.law.family
    unknown = [term.data if term.is_constant else np.float64(np.nan) for term in branch.arguments]
    return not family.discrete and not family.kinks(*unknown) and not np.isnan(family.support(*unknown)).any()
