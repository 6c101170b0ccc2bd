"""Findings on functions of one variable, as a likelihood of that variable."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyddbp._discretize.factors.bound_laws import NOTHING
from pyddbp._engines.slices.formulas import rough_parts
from pyddbp._errors import Unsuited
from pyddbp._language.core import Call, Form, Number
from pyddbp._language.question import Between, Exactly, Finding, weights_at
from pyddbp._program.kinks import at, kinks_of
from pyddbp._rounding import equal
from pyddbp._types import Array

#: A slope is measured over this share of the distance from 0.
_NUDGE = 1e-6


def kinks(curve: Form) -> Array:
    """Of a function of one variable that has a density."""
    operations = {part.operation for part in rough_parts(curve)}
    if "floor" in operations:
        raise Unsuited
    return kinks_of(curve) if operations else NOTHING


def weights(values: Array, finding: Finding) -> Array:
    return 1.0 * (equal(values, finding.value) if isinstance(finding, Exactly) else weights_at(values, finding))


class Likelihood:
    """It is level between its `bounds`. A value on a slope adds `spikes`, which weigh the density."""

    def __init__(self, findings: Sequence[tuple[Form, Finding]], has_density: bool) -> None:
        self._findings = findings
        bounds, self.spikes, self.heights = [NOTHING], NOTHING, NOTHING
        for position, (curve, finding) in enumerate(findings if has_density else ()):
            bounds.append(kinks(curve))
            if isinstance(finding, Between):
                bounds += [_crossings(curve, level) for level in finding[:2] if np.isfinite(level)]
            elif isinstance(finding, Exactly):
                self._add_spikes(position, curve, finding.value)
        self.bounds = np.concatenate([*bounds, self.spikes])

    def at(self, x: Array, without: int = -1) -> Array:
        found = np.ones(x.shape)
        for position, (curve, finding) in enumerate(self._findings):
            if position != without:
                found *= weights(at(curve, x), finding)
        return found

    def between(self, lows: Array, highs: Array) -> Array:
        """Of cells. One that has a width must meet a value throughout, and not only at a point."""
        return np.minimum(self.at(lows + 0.3 * (highs - lows)), self.at(lows + 0.7 * (highs - lows)))

    def _add_spikes(self, position: int, curve: Form, value: float) -> None:
        places = _crossings(curve, value)
        nudge = _NUDGE * np.where(places == 0, 1.0, np.abs(places))
        before, after = at(curve, places - nudge) - value, at(curve, places + nudge) - value
        # A level stretch or a jump may reach the value too, but not evenly from both sides.
        is_crossed = (np.abs(before + after) < 1e-3 * np.abs(after - before)) & (before * after < 0)
        if is_crossed.any():
            if self.spikes.size:
                raise Unsuited
            self.spikes = places[is_crossed]
            self.heights = self.at(self.spikes, without=position) * (2 * nudge / np.abs(after - before))[is_crossed]


def _crossings(curve: Form, level: float) -> Array:
    places = kinks_of(Call("lt", (curve, Number(level))))
    return places[np.abs(at(curve, places) - level) <= 1e-9 * (np.abs(places) + abs(level))]
