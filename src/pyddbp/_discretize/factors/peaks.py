"""The most that a likelihood may reach anywhere in a cell, where its peak could lie between the points tried.

A mixture or a heavy tail forgives an outlier, so the likelihood is level far from the data and nothing points to its
peaks. The search follows this envelope, as branch and bound would, and what it still adds at the end is an error.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyddbp._discretize.cells.points import ParentCells
from pyddbp._discretize.factors.closed_forms import Component
from pyddbp._discretize.lowering.factor_graph import Branch
from pyddbp._discretize.lowering.terms import Term
from pyddbp._laws.family import Family
from pyddbp._types import Array

#: A cell's middle stands for all of it if the law moves no further to either end than this many of its own widths...
_RESOLVED = 1.5
#: ... nor than this many standard errors of the data's mean, which costs a peak at most 18 in its logarithm:
#: far less than would get it cut off.
_RESOLVED_FOR_MANY = 6.0
#: A peak reaches into a cell from this many of its own widths away, and into one that is this many times as wide as
#: the distance between them.
_NEAR = 4.0
#: A normal's interquartile range, in standard deviations.
_NORMAL_IQR = 1.349


def values_at(terms: Iterable[Term], points: Mapping[int, Array], data: slice) -> list[Any]:
    """At these points of the parents, with a last axis for the data."""
    at = {parent: own[..., None] for parent, own in points.items()}
    return [term.evaluate(at, data) for term in terms]


def shifts_to_peak(
    frame: ParentCells, branch: Branch, family: Family | Component, values: Array, data: slice, count: int
) -> Any:
    """What to add to each datum to bring it as near to the law at a cell's middle as it is anywhere in that cell.

    `count` data share the parents. None if every cell is narrow enough for its middle to stand for it.
    """
    centre, width = _centre_and_width(family, values_at(branch.arguments, frame.middles, data))
    down = up = 0.0
    for parent in frame.spreading(*branch.arguments):
        moved = _centre_and_width(family, values_at(branch.arguments, frame.at_ends(parent), data))[0] - centre
        if np.ndim(moved) > len(frame.shape) + 1:
            down, up = down - np.fmin(np.fmin(*moved), 0.0), up + np.fmax(np.fmax(*moved), 0.0)
    margin = min(_RESOLVED, _RESOLVED_FOR_MANY / math.sqrt(count)) * width
    if not np.any(is_wide := np.maximum(down, up) > margin):
        return None
    offsets = values - centre
    flank = np.maximum(_NEAR * width, (down + up) / _NEAR)
    near = is_wide & (offsets > -down - flank) & (offsets < up + flank)
    if not near.any():
        return None
    # The envelope starts at the margin, so that tables do not jump, and reaches the cell's ends at twice that.
    down, up = (np.clip(2 * (end - margin), 0.0, end) for end in (down, up))
    return np.where(near, -offsets.clip(-down, up), 0.0)


def _centre_and_width(family: Family | Component, parameters: list[Any]) -> tuple[Any, Any]:
    moments = family.moments(*parameters) if isinstance(family, Family) else None
    if moments is not None and np.isfinite(moments[1]).all():
        return moments[0], np.maximum(np.sqrt(moments[1]), family.discrete)
    lower, median, upper = (family.ppf(level, *parameters) for level in (0.25, 0.5, 0.75))
    return median, np.maximum(np.abs(upper - lower) / _NORMAL_IQR, family.discrete)
