"""Find totals that are combs: many claims of nearly equal size, or of sizes that nearly share a step.

A lattice that is too coarse for the teeth averages them away and looks smooth, so no later check could see them. The
severity's own transform shows them beforehand, as a modulus that stays near 1 or returns to it.
"""

from __future__ import annotations

import numpy as np

from pyddbp._aggregate.claim_counts import Counts
from pyddbp._aggregate.severity import Severity
from pyddbp._kernels.combs import band_moduli
from pyddbp._types import Array

#: With fewer claims, the first lattice has many steps to a claim and shows the teeth itself.
_FEW_CLAIMS = 6
#: Points enough to show about a hundred teeth within the width of one claim.
_SIZE = 8192
#: The lattice is this many times the severity's width, which samples each peak of the modulus several times.
_PADDING = 8
#: Bands of frequencies, by index, up to where spreading starts to lower the modulus.
_BANDS = np.unique(np.geomspace(1, _SIZE // 10, 20).astype(np.intp))
#: Bands under the first frequency, where the modulus is continued as a bell curve.
_LOW_BANDS = 2.0 ** np.arange(-12, 0, 0.5)
#: The frequencies between all bands, for a step of 1.
_EDGES = np.concatenate([_LOW_BANDS, _BANDS]) * (2 * np.pi / _SIZE)


def longest_steps(severity: Severity, counts: Counts, rest: Array, deviation: Array, tolerance: float) -> Array:
    """For each row, the longest lattice step that shows every comb which matters."""
    free, distribution = np.empty(len(counts)), severity.distribution
    free.fill(np.inf)
    if counts.greatest_mean < _FEW_CLAIMS:
        return free
    if len(distribution.pieces) == 1 and not severity.atom_mass:
        zero = severity.zero_mass
        first, third = (severity.sketch.lower(zero + (1 - zero) * share) for share in (0.25, 0.75))
        if (counts.fixed and not zero) or third - first > 0.6 * max(abs(first), abs(third)):
            return free
    centred = severity if counts.fixed else Severity(distribution, movable=True)
    chance = 0.05 / max(counts.greatest_mean, 50)
    low, high = centred.sketch.cuts(chance)
    low, high = min(low, 0.0), max(high, 0.0)
    step = max(high - low, 1e-300) * _PADDING / _SIZE
    claims = centred.transforms(np.array([[step, low - step, high + step, 0.0]]), _SIZE)
    moduli = np.empty(len(_EDGES) - 1)
    band_moduli(claims.values[0].view(float), _BANDS, _LOW_BANDS, moduli)
    edges = _EDGES / step
    # Teeth are no further apart than the largest claim, and multiples of a step are not teeth.
    offset = (centred.origin - severity.origin) / severity.unit
    possible = edges[1:] * (max(high + offset, 0) - min(low + offset, 0)) > np.pi
    if severity.whole:
        possible &= edges[:-1] <= np.pi
    frequencies, moduli = edges[1:][possible], moduli[possible]
    heights = np.exp(counts.log_pgf(np.arange(len(counts))[:, None], moduli, moduli - 1)) - (1 - rest[:, None])
    matters = heights > tolerance * np.maximum(frequencies * deviation[:, None], 1.0)
    return 1 / (matters * frequencies).max(axis=1) if np.count_nonzero(matters) else free
