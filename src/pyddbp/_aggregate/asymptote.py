"""The far end of a heavy tail, where one claim makes the total and the others only move it a little."""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.claim_counts import Counts
from pyddbp._aggregate.severity import Severity
from pyddbp._kernels.extent import beside_one_claim
from pyddbp._types import Array


class Asymptote(NamedTuple):
    tail: Array
    density: Array
    #: What the spread of the other claims added to `tail`. It overstates what is still missing.
    error: Array


def one_big_claim(
    severity: Severity, counts: Counts, row: Array, x: Array, upper: bool, with_density: bool
) -> Asymptote:
    """Average the claims' tail over two values of the others' sum, which match its mean and variance."""
    pieces, own = severity.distribution.pieces, counts.table.take(row, axis=0)

    def tail(at: Array) -> Array:
        return reduce(add, (weight * (piece.sf(at) if upper else piece.cdf(at)) for weight, piece in pieces))

    x = x - counts.others[row] * severity.origin if severity.origin else x
    places, claims = np.empty((3, len(x))), counts.mean[row]
    beside_one_claim(severity.sketch.table, own, x, tail(x), places)
    nearer, further, plain = tail(places.ravel()).reshape(3, -1) * claims
    averaged = 0.5 * (nearer + further)
    # Where the spread matters much, two points can overstate it without limit; the plain value errs on the low side.
    trusted = np.minimum(averaged, 2 * plain)
    density = np.zeros(len(x))
    if with_density:
        heights = reduce(add, (weight * piece.pdf(places[:2].ravel()) for weight, piece in pieces))
        density = heights.reshape(2, -1).mean(axis=0) * claims * np.fmax(trusted / averaged, 0)
    return Asymptote(trusted, density, np.abs(averaged - plain))
