"""A shortcut for "auto": add independent few-valued terms, such as policies that pay or not, by exact convolution."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyddbp._language.core import Call, Draw, Form, Lookup, Number
from pyddbp._laws.families.empirical import EmpiricalFamily
from pyddbp._types import Array

_MOST_VALUES, _MOST_POINTS, _MOST_WORK = 64, 2**22, 3e9
#: Ends of the running total lighter than this are dropped.
_NEGLIGIBLE = 1e-100

#: Values and their probabilities.
Few = tuple[Array, Array]


def few_values(form: Form) -> Few | None:
    match form:
        case Call("mul", (Number(factor), part) | (part, Number(factor))) if found := few_values(part):
            return factor * found[0], found[1]
        case Lookup(parents=()):
            return np.array(form.values), form.probabilities
        case Draw(family) if family.discrete and all(isinstance(part, Number) for part in form.parameters):
            numbers = [getattr(part, "value", None) for part in form.parameters]
            low, high = family.support(*numbers)
            if family.points is None and not high - low < _MOST_VALUES:
                return None
            values = np.arange(low, high + 1.0) if family.points is None else family.points
            with np.errstate(all="ignore"):
                return (values, np.exp(family.logpdf(values, *numbers))) if len(values) <= _MOST_VALUES else None
    return None


def convolved(terms: Sequence[Few], max_memory: int) -> Draw | None:
    """None if the values share no decimal lattice that is short enough."""
    values = np.concatenate([own for own, _ in terms])
    exact = (scale for scale in 10.0 ** np.arange(7) if np.allclose(values * scale, np.rint(values * scale), 1e-14, 0))
    scale = next(exact, None)
    if scale is None or np.abs(values).sum() * scale > 2**52:
        return None
    unit = max(int(np.gcd.reduce(np.rint(values * scale).astype(np.int64))), 1)
    shifts = [np.rint(own * scale).astype(np.int64) // unit for own, _ in terms]
    spread = math.sqrt(sum(masses @ (own - masses @ own) ** 2 for own, (_, masses) in zip(shifts, terms, strict=True)))
    length = min(sum(int(np.ptp(own)) for own in shifts), 50 * spread + 60 * max(int(np.ptp(own)) for own in shifts))
    if length > min(_MOST_POINTS, max_memory / 200) or length * len(values) > _MOST_WORK:
        return None
    total, first = np.ones(1), 0
    # Small steps first, so that the running total is short for as long as may be.
    for own, (_, masses) in sorted(zip(shifts, terms, strict=True), key=lambda pair: np.ptp(pair[0])):
        grown = np.zeros(len(total) + np.ptp(own))
        for shift, mass in zip((own - own.min()).tolist(), masses, strict=True):
            grown[shift : shift + len(total)] += mass * total
        kept = grown > _NEGLIGIBLE
        start, stop = int(kept.argmax()), len(grown) - int(kept[::-1].argmax())
        total, first = grown[start:stop], first + int(own.min()) + start
    places = np.flatnonzero(total > _NEGLIGIBLE)
    return Draw(EmpiricalFamily((first + places) * float(unit) / scale, total[places]), ())
