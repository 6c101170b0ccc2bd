"""A variable's conditional table, given its parents' cells and its own."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._discretize.cells.partition import Cells
from pyddbp._discretize.cells.points import CERTAIN, ParentCells
from pyddbp._discretize.factors.bound_laws import Rows, family_name
from pyddbp._discretize.lowering.factor_graph import Branch, Variable
from pyddbp._discretize.lowering.terms import Term
from pyddbp._errors import ResourceLimitError
from pyddbp._kernels.intervals import between_edges
from pyddbp._kernels.spread import normal_table, spread
from pyddbp._laws.families.truncated import TruncatedFamily
from pyddbp._laws.family import Family
from pyddbp._propagation.potentials import Dense, Sparse, Table
from pyddbp._rounding import count_below, equal
from pyddbp._types import Array

#: The entries to compute between two chances to see Ctrl-C.
_BLOCK_ENTRIES = 4_000_000
#: The relative noise in a sum whose terms cancel, when they are up to a hundred times its size.
_CANCELLATION_NOISE = 1e-11
#: A probability so small that its product with another may underflow.
UNDERFLOWING = 1e-280
#: In a cell with less than this share of its tail, the midpoint rule is more exact than subtracting probabilities.
_THIN_CELL = 1e-6


def flatness(term: Term) -> float:
    """The relative spread of values below which the term is constant on a cell."""
    return _CANCELLATION_NOISE if any(part.cancels for part in term.schedule()) else 0.0


def conditional_table(
    variable: Variable, frame: ParentCells, own: Cells, *, lumped: bool, atom_limit: int, max_bytes: float
) -> Table:
    """With `lumped`, mass beyond the cells goes to the end cells, so that every row sums to 1."""
    lumped |= own.is_listed
    pairs = list(zip(variable.branches, frame.branch_weights(variable.branches), strict=True))
    entries = [_entries(variable, b, weight, frame, own, lumped, max_bytes) for b, weight in pairs if b.law is None]
    if variable.is_deterministic:
        index, values = entries[0] if len(entries) == 1 else map(np.hstack, zip(*entries, strict=True))
        return Sparse(variable.scope, index, values)
    shape = (*frame.shape, own.size)
    table: Any = None
    for branch, weight in pairs:
        if branch.law is not None:
            part = _drawn(branch, weight, frame, own, lumped, 0 if own.step or own.is_listed else atom_limit)
            table = part if table is None else table + part
    for index, values in entries:
        table = table + np.bincount(np.ravel_multi_index(tuple(index), shape), values, math.prod(shape)).reshape(shape)
    return Dense(variable.scope, np.ascontiguousarray(table if table.shape == shape else np.broadcast_to(table, shape)))


def _entries(
    variable: Variable, branch: Branch, weight: Any, frame: ParentCells, own: Cells, lumped: bool, max_bytes: float
) -> tuple[Array, Array]:
    (term,) = branch.arguments
    # The floor is k where its argument is in [k, k + 1), and k's cell is (k - 1/2, k + 1/2].
    corners = frame.corners(term.arguments[0]) - (0.5 - 1e-9) if term.kind == "floor" else frame.corners(term)
    weights = None if weight is CERTAIN else np.broadcast_to(weight, frame.shape)
    if not math.isfinite(corners.sum()):
        # Infinity at only some corners is overflow far out in a tail, and no fault of the model.
        invalid: Any = np.isnan(corners).any(axis=0) | np.isinf(corners).all(axis=0)
        frame.met_invalid |= bool(invalid.any() if weights is None else invalid[weights.ravel() > 0].any())
    if weights is not None:
        corners[:, weights.ravel() == 0] = np.nan
    edges = own.edges.clip(-1e308, 1e308) if own.is_listed else own.edges
    most = int(min(max_bytes / (12 + 4 * len(frame.shape)), 2**62))
    found = spread(corners, frame.shape, edges, own.atoms, lumped, flatness(term), most, *_rivals(term, frame))
    if found is None:
        raise ResourceLimitError(f"node {variable.node!r}: its table would pass max_memory; raise max_memory or rtol")
    index, values = found
    return index, values if weights is None else values * weights[tuple(index[:-1])]


def _rivals(term: Term, frame: ParentCells) -> tuple[Array | None, int]:
    """For the greater or the lesser of functions of two different parents: their ranges, and which it is."""
    if term.kind not in ("min", "max") or not 2 == len(frame.spreading(term)) == sum(
        len(frame.spreading(argument)) == 1 for argument in term.arguments
    ):
        return None, 0
    ends = [frame.corners(argument) for argument in term.arguments]
    return np.array([pick(own, axis=0) for own in ends for pick in (np.min, np.max)]), 1 if term.kind == "max" else -1


def _drawn(branch: Branch, weight: Any, frame: ParentCells, own: Cells, lumped: bool, atom_limit: int) -> Array:
    if family_name(branch.law) in ("Normal", "LogNormal"):
        edges = own.edges if family_name(branch.law) == "Normal" else np.log(own.edges.clip(0))
        return _widened(_normal(branch, frame, edges, lumped), weight, own)
    if (table := _truncated_normal(branch, frame, own, lumped)) is not None:
        return _widened(table, weight, own)

    def masses(rows: Rows) -> Array:
        if own.is_listed and not isinstance(branch.law, FormLaw):
            return rows.point(own.middles)[0]
        return masses_in(own, rows, lumped, atom_limit)

    return frame.average(branch, weight, own.size, masses)


def masses_in(own: Cells, rows: Rows, lumped: bool, atom_limit: int) -> Array:
    """Each row's mass in each cell."""
    edges = own.edges.clip(-1e308, 1e308) if own.is_listed else own.edges
    table = between_edges(*rows.tails(edges, atom_limit), lumped, own.size)
    places, atom_masses = rows.atoms(atom_limit)
    if places.size:
        cell = cell_of(places, own)
        inside = lumped | (cell >= own.intervals) | ((places > own.edges[0]) & (places <= own.edges[-1]))
        np.add.at(table.T, cell[inside], atom_masses.T[inside])
    return table


def cell_of(places: Array, own: Cells) -> Array:
    """The atom at each place, or else the nearest interval."""
    cell = np.searchsorted(own.edges[1:-1], places)
    if own.atoms.size:
        atom = count_below(own.atoms, places).clip(max=own.atoms.size - 1)
        cell = np.where(equal(own.atoms[atom], places), own.intervals + atom, cell)
    return cell


def _normal(branch: Branch, frame: ParentCells, edges: Array, lumped: bool) -> Array:
    mean, sd = branch.arguments[:2]
    spans = frame.spans(mean)
    parts = (mean.evaluate(frame.middles), spans[0] if spans else 0.0, sd.evaluate(frame.middles))
    shape = frame.shape_of(*parts)
    columns = np.empty((3, *shape))
    for position, part in enumerate(parts):
        columns[position] = part
    centre, width, sds = columns.reshape(3, -1)
    table, block = np.empty((len(centre), len(edges) - 1)), max(_BLOCK_ENTRIES // len(edges), 1)
    # Ctrl-C is seen between blocks.
    for start in range(0, len(centre), block):
        rows = slice(start, start + block)
        normal_table(centre[rows], width[rows], sds[rows], edges, lumped, table[rows])
    if not (math.isfinite(columns.sum()) and sds.min() > 0):
        frame.met_invalid = True
        table[~(np.isfinite(centre + width + sds) & (sds > 0))] = 0.0
    return table.reshape(*shape, -1)


def _truncated_normal(branch: Branch, frame: ParentCells, own: Cells, lumped: bool) -> Array | None:
    """The normal's table within fixed bounds, rescaled; None for another law, or bounds too far out for that."""
    family = branch.law
    if not isinstance(family, TruncatedFamily) or family.base.name != "Normal":
        return None
    low, high = branch.arguments[2:]
    if not (low.is_constant and high.is_constant and frame.spreading(*branch.arguments)):
        return None
    table = _normal(
        branch, frame, np.concatenate([[low.data], own.edges, [high.data]]).clip(low.data, high.data), False
    )
    totals = table.sum(axis=-1, keepdims=True)
    if (totals < UNDERFLOWING).any():
        return None
    table /= totals
    if lumped:
        table[..., 1] += table[..., 0]
        table[..., -2] += table[..., -1]
    return table[..., 1:-1]


def _widened(table: Array, weight: Any, own: Cells) -> Array:
    """Weight a table over intervals, and give it empty columns for the atoms."""
    if own.atoms.size:
        table = np.concatenate([table, np.zeros((*table.shape[:-1], own.atoms.size))], axis=-1)
    return table if weight is CERTAIN else table * np.asarray(weight)[..., None]


def log_prior(variable: Variable, own: Cells, masses: Array) -> Array:
    """The log of a root's masses, or of its density times the width where evidence has left no digits in them."""
    logs, (branch, *others) = np.log(masses), variable.branches
    if others or not isinstance(branch.law, Family) or own.is_listed or own.atoms.size:
        return logs
    family, parameters = branch.law, [term.data for term in branch.arguments]
    lost = masses < UNDERFLOWING
    if masses.max() < _THIN_CELL:
        # Under a vague prior, each mass is the difference of two probabilities that are all but equal.
        lost |= masses < _THIN_CELL * np.minimum(*(tail(own.middles, *parameters) for tail in (family.cdf, family.sf)))
    if not lost.any():
        return logs
    by_density = family.logpdf(own.middles, *parameters) + np.log(np.diff(own.edges))
    # One rule for all cells leaves no seam in a posterior that lies wholly in the far tail.
    return by_density if masses.max() < 1e-200 else np.where(lost, by_density, logs)
