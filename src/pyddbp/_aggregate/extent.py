"""Where each row's total lies: Chernoff bounds and rough quantiles, in the severity's lattice coordinates."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from pyddbp._aggregate.claim_counts import Counts
from pyddbp._aggregate.fields import Extents
from pyddbp._aggregate.severity import Severity
from pyddbp._kernels import extent
from pyddbp._lazy import lazy
from pyddbp._types import Array

_SIDES = np.array([[1.0], [-1.0]])


class TotalExtent:
    """A row's range leaves out 1e-16 on each side, and its bulk no more than about `bulk_chance`."""

    def __init__(self, severity: Severity, counts: Counts, bulk_chance: float) -> None:
        self._severity, self._counts = severity, counts
        self.table = np.empty((len(counts), len(Extents._fields)))
        claim = severity.sketch.table
        self._change, self._rates = extent.measure(
            claim, counts.table, severity.zero_mass, severity.outline.mean_size, bulk_chance, self.table
        )
        extent.bound(claim, counts.table, counts.fixed, *counts.log_pgfs(self._change), self._rates, self.table)

    @lazy
    def fields(self) -> Extents:
        return Extents(*self.table.T)

    def guide(self, scores: Array) -> Array:
        severity, counts, zero = self._severity, self._counts, self._severity.zero_mass
        chances = counts.exceedance(np.arange(len(counts))[:, None, None], log_ndtr(_SIDES * scores))
        few = np.exp(counts.log_taylor(zero, zero - 1, 2))
        few[:, 1] *= 1 - zero
        powers, logs = counts.log_pgfs(self._change[:1])
        found, bounds = np.empty((len(counts), len(scores))), (powers[:, None, None] * logs, self._rates)
        scores, heavy = np.ascontiguousarray(scores), severity.heavy
        extent.guide(severity.sketch.table, scores, chances, few, self.table, *bounds, *heavy, found)
        return found
