"""A variable's first layout, its jumps and its point masses, from its parents' cells."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
from scipy.special import ndtr

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._discretize.cells.crossings import combinations
from pyddbp._discretize.cells.partition import BASE_CELLS, Breakpoints, Cells, Layout, outer_edges
from pyddbp._discretize.cells.points import ParentCells
from pyddbp._discretize.factors.bound_laws import NOTHING, Rows
from pyddbp._discretize.factors.conditionals import flatness
from pyddbp._discretize.lowering.factor_graph import Branch, Variable
from pyddbp._discretize.lowering.terms import Term, variables_of
from pyddbp._kernels.cutting import first_shares, pool, reach_bounds, rises
from pyddbp._laws.family import Family
from pyddbp._laws.functions import has_kinks
from pyddbp._laws.masses import heaviest
from pyddbp._program.domain import TRUTHS, Domain, distinct
from pyddbp._rounding import ROUNDING, slack
from pyddbp._types import Array

#: The normal score out to which a first layout reaches.
USUAL_REACH = 7.2
#: The first edges, as shares of the reach. They are a little denser in the middle, where the mass is.
_LEVELS = np.sinh(np.linspace(-1.2, 1.2, 2 * BASE_CELLS + 1)) / np.sinh(1.2)
_TAILS = ndtr(USUAL_REACH * _LEVELS[: BASE_CELLS + 1])
#: Up to the first number of rows each keeps its own quantiles, and past the second each gives half as many.
_FEW_ROWS, _MOST_ROWS = 8, 600
#: Each jump with an edge adds cells at every resolution. More than this are left for the halving to find.
_MOST_JUMPS = 24
_FLATTENING = TRUTHS | {"min", "max", "where", "switch", "floor", "rising"}


def first_layout(variable: Variable, frame: ParentCells, reach: float) -> Layout:
    """Edges at even steps of normal score among points that the variable could take."""
    weights = frame.weights()
    pools = [
        _pool(branch, weights * weight, frame, reach)
        for branch, weight in zip(variable.branches, frame.branch_weights(variable.branches), strict=True)
    ]
    return pooled_layout(pools, variable.domain, reach, all(branch.law for branch in variable.branches))


def pooled_layout(pools: list[tuple[Array, Array]], values: Domain, reach: float, are_draws: bool) -> Layout:
    """Each pool has points and their masses, with a row for each row of a table."""
    rows = sum([len(points) for points, _ in pools])
    if are_draws and rows == 1 and rises(only := np.ascontiguousarray(pools[0][0][0])):
        return _laid_out(only, values, only, ndtr(reach * _LEVELS))
    points, masses = (np.concatenate([own[part].ravel() for own in pools]) for part in (0, 1))
    points, below, edges = pool(points, masses, points.argsort(), _TAILS)
    if not points.size:
        return _laid_out(np.zeros(1), values, NOTHING, NOTHING)
    if are_draws and rows <= _FEW_ROWS:
        # Each row may be a mode of its own, with tails to keep.
        edges = points
    elif reach > USUAL_REACH:
        further = np.linspace(0.25, 1, 4)
        edges = np.concatenate([edges, *(edges[end] + (points[end] - edges[end]) * further for end in (0, -1))])
    return _laid_out(edges, values, points, below)


def guided_layout(variable: Variable, guide: Callable[[Array], Array | None], reach: float) -> Layout | None:
    scores = reach * _LEVELS
    found = guide(scores)
    edges = None if found is None else np.ascontiguousarray(found)
    return None if edges is None else _laid_out(edges, variable.domain, edges, ndtr(scores))


def _pool(branch: Branch, weights: Array, frame: ParentCells, reach: float) -> tuple[Array, Array]:
    """Points that stand for the branch's distribution, a row for each row of the table, and their masses."""
    if branch.law is None:
        corners = frame.corners(branch.arguments[0])
        centre = 0.25 * corners.sum(axis=0)
        points = centre + (corners[::3] - centre) * 0.8 if reach <= USUAL_REACH else corners
        points = np.where(np.ptp(corners, axis=0) > 0, points, np.nan) if not branch.domain.step else points
        return points.T, np.repeat(weights.reshape(-1, 1) / len(points), len(points), axis=1)
    at = dict(frame.middles)
    spreading = frame.spreading(*branch.arguments)
    stride = 1 if not spreading or (len(spreading) == 1 and not isinstance(branch.law, FormLaw)) else 3
    for parent in spreading if stride > 1 else ():
        axis = frame.parents.index(parent)
        keep = np.append(np.arange(0, frame.shape[axis] - 1, stride), frame.shape[axis] - 1)
        at[parent], weights = np.take(at[parent], keep, axis), np.take(weights, keep, axis)
    rows, shape = frame.bind(branch, at)
    weights = weights.sum(axis=tuple(axis for axis, size in enumerate(shape) if size == 1)).ravel() * rows.valid
    return guide_points(rows, weights, reach)


def guide_points(rows: Rows, weights: Array, reach: float) -> tuple[Array, Array]:
    """Rough quantiles of each row of a law, and their masses."""
    scores, masses = _score_points(reach, 1 if len(weights) == 1 else 2 if len(weights) <= _MOST_ROWS else 4)
    return rows.guide(scores), weights[:, None] * masses + 1e-300 * rows.valid[:, None]


@cache
def _score_points(reach: float, stride: int) -> tuple[Array, Array]:
    """Normal scores, and the mass that lies nearest to each."""
    scores = reach * _LEVELS[::stride]
    tails = ndtr(-np.abs(0.5 * (scores[1:] + scores[:-1])))
    half = np.diff(tails[: len(tails) // 2], prepend=0.0)
    return scores, np.concatenate([half, [1 - 2 * half.sum()], half[::-1]])


def _laid_out(edges: Array, values: Domain, points: Array, below: Array) -> Layout:
    """`below` is the mass up to each of the sorted `points`."""
    if values.step or values.low > -np.inf or values.high < np.inf or not rises(edges):
        edges = _within_bounds(edges, values, points, below)
    return Layout(edges, *first_shares(edges, points, below), max(BASE_CELLS, len(edges) // 2))


def _within_bounds(edges: Array, values: Domain, points: Array, below: Array) -> Array:
    (low, high), step = outer_edges(values), values.step
    if step:
        nearest = np.rint(edges.clip(values.low, values.high) / step)
        edges = np.append(nearest - 0.5, nearest.max() + 0.5) * step
    edges = distinct(np.minimum(np.maximum(edges, low), high), 1e-14)
    if edges.size < 2:
        width = max(abs(edges[0]), 1.0)
        return np.array([max(edges[0] - width, low), min(edges[0] + width, high)] if high > low else [low, low + width])
    passed = np.interp(edges, points, below) if points.size > 1 else np.full(edges.size, 0.5)
    return reach_bounds(edges, (low, high), passed)


def jumps(variable: Variable, frame: ParentCells, breakpoints: Mapping[int, Breakpoints]) -> Array:
    """Where the variable's density jumps: at the bounds of its laws, and at the images of its parents' jumps."""
    found = [NOTHING]
    for branch in variable.branches:
        if branch.law is not None:
            if not frame.spreading(*branch.arguments):
                found.append(frame.bind(branch, frame.middles)[0].breaks())
            continue
        (term,) = branch.arguments
        for parent in frame.spreading(term):
            own = frame.cells[parent]
            others = combinations((other for other in variables_of([term]) if other != parent), frame.cells)
            closed = [own.edges[end] for end, guarded in zip((0, -1), own.guards, strict=True) if not guarded]
            places, poles = (
                np.append(np.setdiff1d(breakpoints[parent].breaks, breakpoints[parent].poles), closed),
                breakpoints[parent].poles,
            )
            if others is not None and poles.size:
                # Rounding must not carry the values beside a turning point past the edge that is put there.
                top, near = (
                    term.evaluate(others | {parent: at[None]}) for at in (poles, poles + 1e-4 * np.ptp(own.edges))
                )
                found.append((top + 2e-15 * np.abs(top) * np.sign(top - near)).ravel())
            if others is not None and places.size and not own.step:
                aside = 2 * slack(places) + 1e-300
                sides = np.concatenate([places, places - aside, places + aside])
                at, *either = np.split(term.evaluate(others | {parent: sides[None]}), 3, axis=1)
                found += [at.ravel(), *(side[np.abs(side - at) > 1e-9 * np.abs(at) + 1e-100] for side in either)]
    return inner_jumps(np.concatenate(found), variable.domain)


def inner_jumps(places: Array, values: Domain) -> Array:
    """The distinct places inside the bounds, or none if there are too many for each to have an edge."""
    if not places.size or (places := distinct(places)).size > _MOST_JUMPS:
        return NOTHING
    low, high = outer_edges(values)
    return places[(places > low) & (places < high)]


def point_masses(variable: Variable, frame: ParentCells, limit: int) -> tuple[Array, Array]:
    """The places of the variable's heaviest point masses, and rough masses."""
    places, masses, tolerance = [NOTHING], [NOTHING], ROUNDING
    for branch, weight in zip(variable.branches, frame.branch_weights(variable.branches), strict=True):
        if branch.law is None and _may_be_flat(branch.arguments[0], frame.cells):
            corners, noise = frame.corners(branch.arguments[0]), flatness(branch.arguments[0])
            weights = (frame.weights() * weight).ravel()
            flat = (np.ptp(corners, axis=0) <= noise * np.abs(corners[0])) & (weights > 0)
            places.append(corners[0, flat])
            masses.append(weights[flat])
            tolerance = max(tolerance, 5 * noise)
        elif branch.law is not None and _has_atoms(branch):
            rows, shape = frame.bind(branch, frame.middles)
            weights = (frame.weights() * weight).sum(axis=tuple(a for a, size in enumerate(shape) if size == 1))
            own, own_masses = rows.atoms(limit)
            places.append(own)
            masses.append(weights.ravel()[rows.valid] @ own_masses[rows.valid])
    found = np.concatenate(places)
    if not found.size:
        return NOTHING, NOTHING
    atoms = distinct(found, tolerance)
    totals = np.bincount(np.searchsorted(atoms, found, side="right") - 1, np.concatenate(masses))
    if tolerance > ROUNDING:
        # What is left of x - (x - 1.1) should be 1.1 itself.
        atoms = np.array([float(f"{atom:.12g}") for atom in atoms.tolist()])
    bounds = variable.domain.low, variable.domain.high
    kept = heaviest(atoms, totals, limit, bounds) if atoms.size > limit else slice(None)
    return atoms[kept], totals[kept]


def _has_atoms(branch: Branch) -> bool:
    return not isinstance(branch.law, Family) or branch.law.discrete


def _may_be_flat(term: Term, cells: Mapping[int, Cells]) -> bool:
    parts = term.schedule()
    flat = [cells[parent].has_flat for parent in variables_of([term])]
    if all(flat) or any(part.cancels or part.kind in _FLATTENING or has_kinks(part.kind) for part in parts):
        return True
    return any(flat) and any(part.kind in ("mul", "div", "pow") for part in parts)


def may_have_atoms(variable: Variable, cells: Mapping[int, Cells]) -> bool:
    return any(_has_atoms(b) if b.law else _may_be_flat(b.arguments[0], cells) for b in variable.branches)
