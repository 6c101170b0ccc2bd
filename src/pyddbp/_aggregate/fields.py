"""Names for the columns of the tables that the kernels take, as in src/cext/compound/fields.pxi.

Each class is a view: `Grids(*table.T).step` is a column of `table`, and writing to it changes the table.
"""

from __future__ import annotations

from typing import NamedTuple

from pyddbp._types import Array

#: The rows of what is read from lattices, which has a column for each point. Formulas give the first three.
BELOW, ABOVE, DENSITY, ERROR, STEP = range(5)


class Grids(NamedTuple):
    """Claims outside `low` and `high` are left off a lattice, and the others are weighted by exp(tilt * claim)."""

    #: The lattice's whole length, until it is given a number of points.
    step: Array
    low: Array
    high: Array
    tilt: Array


class GridWeights(NamedTuple):
    """What grids make of a claim's mass: what they cut on each side, what is left after tilting, and that less 1."""

    under: Array
    over: Array
    total: Array
    excess: Array


class Extents(NamedTuple):
    """Where totals lie, in their severity's lattice coordinates."""

    middle: Array
    deviation: Array
    #: The sum of the claims beside any one.
    others: Array
    #: Rounding in a lattice's probabilities.
    noise: Array
    #: Minus the logs of the chances outside `low` and `high`, and outside the bulk.
    depth: Array
    bulk_depth: Array
    low: Array
    high: Array
    bulk_low: Array
    bulk_high: Array
