"""The log likelihood of normal and lognormal data, through sufficient statistics."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from pyddbp._discretize.cells.points import ParentCells
from pyddbp._discretize.factors.bound_laws import family_name
from pyddbp._discretize.lowering.factor_graph import Branch
from pyddbp._discretize.lowering.terms import Term
from pyddbp._laws.families.real_line import LOG_ROOT_TWO_PI
from pyddbp._types import Array

#: A cell's width dominates those of the other parents' cells if it moves the mean this many times as far.
_DOMINANT = 8
#: With this many data a posterior can be far narrower than the first cells, which must then be averaged exactly.
_MANY_DATA = 300
#: A cell narrower than this many deviations only adds its variance to a normal, as in spread.pyx.
_NARROW = 0.7
#: A cell could mislead the search if it is this many times the usual width, and within so many widths of the data.
_UNUSUAL, _NEAR = 3, 4
#: Multiplying out a product of sums into more features than this would cost more than it saves.
_MOST_FEATURES = 16

#: A product of terms that are the same for all data, and the covariate that it multiplies.
Feature = tuple[tuple[Term, ...], Any]


def is_averaged(branch: Branch) -> bool:
    """Whether `normal_log_likelihood` can give the table, which then holds even a ridge narrower than its cells."""
    normal = family_name(branch.law) in ("Normal", "LogNormal")
    return normal and not branch.arguments[1].per_datum and _features(branch.arguments[0]) is not None


def normal_log_likelihood(branch: Branch, frame: ParentCells, values: Array) -> Any:
    """The table, at a cost that does not grow with the data."""
    mean, sd = branch.arguments[0], branch.arguments[1].evaluate(frame.middles)
    count, constant = len(values), 0.0
    if family_name(branch.law) == "LogNormal":
        if (values <= 0).any():
            return -np.inf
        values = np.log(values)
        constant = -values.sum()
    if not mean.per_datum:
        centre = values.sum() / count
        table = _of_mean(
            centre, mean.evaluate(frame.middles), frame.spans(mean), sd / math.sqrt(count), count >= _MANY_DATA
        )
        if count > 1:
            table = table + _of_residuals(np.square(values - centre).sum(), count - 1, sd) - 0.5 * math.log(count)
    else:
        table = _of_regression(_features(mean) or [], values, sd, frame)
    if not (np.all(sd > 0) and np.max(table) < np.inf):
        frame.met_invalid = True
        table = np.where(np.isnan(table) | ~(sd > 0), -np.inf, table)
    return table + constant if constant else table


def _of_residuals(squares: float, count: int, sd: Any) -> Any:
    return -0.5 * squares / sd**2 - count * (np.log(sd) + LOG_ROOT_TWO_PI)


def _of_mean(value: float, mean: Any, spans: list[Any], sd: Any, is_sharp: bool) -> Any:
    """The log density at `value`, averaged over the mean's values in each cell.

    A datum that `is_sharp` stands for many, so that the posterior may lie beside cells far wider than itself.
    """
    distance = np.abs(value - mean)
    # These tables are the largest of a regression, so they are passed over as few times as may be.
    variance = np.asarray(2 * math.pi * sd**2 + 2 * math.pi / 12 * sum(span**2 for span in spans))
    table = np.asarray(2 * math.pi * distance**2 / variance)
    table += np.log(variance, out=variance)
    table *= -0.5
    for position, widest in enumerate(spans if is_sharp or len(spans) == 1 else ()):
        _correct_wide_cells(table, distance, widest, sd, spans[:position] + spans[position + 1 :])
    return table


def _correct_wide_cells(table: Array, distance: Any, span: Any, sd: Any, others: list[Any]) -> None:
    """A cell much wider than all else is nothing like a normal: its variance alone would leak into the next cells."""
    wide: Any = True
    if others:
        # Such tables are large, so only cells that could mislead the search are corrected.
        wide = (span > _UNUSUAL * np.median(span)) & (distance < _NEAR * span)
        for other in others:
            wide = wide & (span > _DOMINANT * other)
    if not (np.count_nonzero(wide) and np.count_nonzero(wide := wide & (span > _NARROW * sd))):
        return
    wide = np.broadcast_to(wide, table.shape).nonzero()
    away, span, scale, *others = (np.broadcast_to(part, table.shape)[wide] for part in (distance, span, sd, *others))
    if others:
        scale = np.sqrt(scale**2 + sum(other**2 for other in others) / 12)
    near, far = log_ndtr((span / 2 - away) / scale), log_ndtr((-span / 2 - away) / scale)
    table[wide] = near + np.log(-np.expm1(np.minimum(far - near, -1e-300))) - np.log(span)


def _features(term: Term) -> list[Feature] | None:
    """The term as a sum of features, if it is linear in the covariates."""
    if not term.per_datum:
        return [((term,), 1.0)]
    if term.kind == "covariate":
        return [((), term.data)]
    parts = [found for argument in term.arguments if (found := _features(argument))]
    if len(parts) < len(term.arguments):
        return None
    if term.kind == "sum":
        scaled = zip(term.data[1], parts, strict=True)
        return [((), term.data[0]), *((own, factor * column) for factor, part in scaled for own, column in part)]
    if term.kind == "mul" and len(parts[0]) * len(parts[1]) <= _MOST_FEATURES:
        return [(left + right, x * y) for left, x in parts[0] for right, y in parts[1]]
    return None


def _of_regression(features: list[Feature], values: Array, sd: Any, frame: ParentCells) -> Any:
    """Rotate the data into one datum for each feature and a residual. Each can then be averaged over cells."""
    columns: dict[tuple[Term, ...], Any] = {}
    for own, column in features:
        columns[own] = columns.get(own, np.zeros(len(values))) + column
    values = values - columns.pop((), 0.0)
    triangle: Any = np.linalg.qr(np.column_stack([*columns.values(), values]), mode="r")
    terms = [term for own in columns for term in own]

    def means(at: dict[int, Array]) -> list[Any]:
        coefficients = [math.prod(term.evaluate(at) for term in own) for own in columns]
        return [sum(entry * c for entry, c in zip(row, coefficients, strict=False) if entry) for row in triangle]

    moved = [means(frame.at_ends(parent)) for parent in frame.spreading(*terms)]
    table = _of_residuals(0.0, len(values) - len(triangle), sd)
    for row, mean in enumerate(means(frame.middles)):
        spans = [np.abs(ends[row][1] - ends[row][0]) for ends in moved if np.ndim(ends[row]) > len(frame.shape)]
        table = table + _of_mean(triangle[row, -1], mean, spans, sd, len(values) >= _MANY_DATA)
    return table
