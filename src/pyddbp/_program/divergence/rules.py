"""Which divergences each operation and each draw passes on, and which it starts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pyddbp._laws.family import Family
from pyddbp._program.divergence.traces import (
    EXPONENTIAL,
    LOWER,
    RECIPROCAL,
    UPPER,
    Divergence,
    Trace,
    take_every_combination,
    union,
)
from pyddbp._rounding import slack
from pyddbp._types import Array

#: An order below that of every moment.
_ANY_ORDER = 1e-9
#: A distribution function is read at these powers of ten, where only its leading term is left, to these decimals.
_NEAR_ZERO, _DECIMALS = (-70.0, -60.0, -50.0), 9


def where_positive(found: Iterable[Divergence], gate: Trace, sign: int = 1) -> Iterator[Divergence]:
    """The divergences that are left where `sign * gate` is positive."""
    for one in found:
        low, high = sorted((sign * gate.domain.low, sign * gate.domain.high))
        if low > 0:
            yield one
        elif high > 0 and not one.cause & gate.draws:
            is_possible = bool((sign * gate.values > 0).any()) and not one.needs & gate.draws
            yield one._replace(needs=one.needs | gate.draws, is_proved=one.is_proved and is_possible)


def of_total(kind: str, count: Trace, claim: Trace) -> Iterator[Divergence]:
    for one in where_positive(claim.of_kind(UPPER) if kind == "largest" else claim.tails, count):
        # Claims that share a heavy cause could cancel if they took both signs.
        may_cancel = kind == "sum" and claim.domain.tails[1 - one.kind] <= one.order
        yield one.bent(one.kind, one.order)._replace(is_proved=one.is_proved and not may_cancel)
    if kind == "sum" and count.divergences and claim.domain.low >= 0:
        yield from where_positive((one.bent(UPPER, one.order) for one in count.of_kind(UPPER)), claim)


def of_call(operation: str, parts: Sequence[Trace]) -> Iterator[Divergence]:
    first, last = parts[0], parts[-1]
    match operation:
        case "add":
            yield from (left for part in parts for one in part.divergences for left in _left_in_sum(one, part, parts))
        case "mul":
            yield from _left_in_product(first, last)
            yield from _left_in_product(last, first)
        case "pow" if last.is_constant and last.values[0]:
            yield from _of_power(first, last.values[0])
        case "exp":
            yield from _of_exponential(first)
        case "abs":
            yield from (one._replace(kind=UPPER, slope=abs(one.slope)) for one in first.tails)
        case "floor":
            yield from first.tails
        case "min":
            yield from (one for part in parts for one in part.of_kind(LOWER))
        case "max":
            yield from (one for part in parts for one in part.of_kind(UPPER, EXPONENTIAL))


def _left_in_sum(one: Divergence, owner: Trace, addends: Sequence[Trace]) -> Iterator[Divergence]:
    """It is left if no addend that moves with its cause has the opposite tail, or if their slopes do not cancel."""
    rivals = [other for other in addends if other is not owner and other.draws & one.cause]
    if one.kind > UPPER:
        if one.kind == EXPONENTIAL and all(other.domain.low > -math.inf for other in rivals):
            yield one
        return
    alike = ([own for own in part.tails if own.cause & one.cause] for part in (owner, *rivals))
    slope = sum(
        own[0].slope if [(o.cause, o.needs) for o in own] == [(one.cause, one.needs)] else math.nan for own in alike
    )
    if all(other.domain.tails[1 - one.kind] > one.order for other in rivals):
        yield one._replace(slope=slope)
    elif abs(slope) > slack(one.slope):
        yield one._replace(kind=UPPER if slope > 0 else LOWER, slope=slope)


def _left_in_product(part: Trace, factor: Trace) -> Iterator[Divergence]:
    multiple = factor.values[0] if factor.is_constant else math.nan
    scaled = [one._replace(slope=multiple * one.slope) for one in part.tails]
    yield from where_positive([*scaled, *part.of_kind(RECIPROCAL)], factor)
    yield from where_positive((one._replace(kind=1 - one.kind) for one in scaled), factor, -1)
    for one in part.of_kind(EXPONENTIAL):
        if (most := factor.values.max(initial=0.0)) and not part.draws & factor.draws:
            yield one._replace(order=one.order / most, needs=one.needs | factor.draws)


def _of_power(base: Trace, power: float) -> Iterator[Divergence]:
    kinds = {UPPER: UPPER, RECIPROCAL: RECIPROCAL} if power > 0 else {UPPER: RECIPROCAL, RECIPROCAL: UPPER}
    if power > 0 and power % 1 == 0:
        kinds[LOWER] = LOWER if power % 2 else UPPER
    yield from (one.bent(kinds[one.kind], one.order / abs(power)) for one in base.of_kind(*kinds))
    has_both_signs = base.values.min(initial=0.0) < 0 < base.values.max(initial=0.0)
    if power < 0 and has_both_signs and base.domain.values is None and not base.domain.step:
        # It passes through 0, unless it has a gap there.
        yield Divergence(UPPER, -1 / power, base.draws, is_proved=False)


def _of_exponential(exponent: Trace) -> Iterator[Divergence]:
    yield from (one.bent(UPPER, one.order) for one in exponent.of_kind(EXPONENTIAL))
    yield from (one.bent(UPPER, _ANY_ORDER) for one in exponent.of_kind(UPPER))


def of_draw(family: Family, parameters: Sequence[Trace], own: int) -> Iterator[Divergence]:
    """`own` is the draw's bit."""
    corners = np.ix_(*([part.domain.low, part.domain.high] for part in parameters))
    shapes = [part for k, part in enumerate(parameters) if k not in (family.location, family.scale)]
    if take_every_combination(shapes):
        at = np.ix_(*(part.values if any(part is shape for shape in shapes) else [1.0] for part in parameters))
        orders = [np.min(np.where(index > 0, index, math.inf)) for index in family.tail_index(*at)]
        needs = union(part.draws for part in shapes)
        if not family.discrete and (order := _power_at_zero(family, at)) < math.inf:
            yield Divergence(RECIPROCAL, order, own, needs)
    else:
        # Whatever the parameters are, the tails are as heavy as at the lightest corner of their ranges.
        orders, needs = [np.max(index) for index in family.tail_index(*corners)], 0
    yield from (Divergence(kind, float(order), own, needs) for kind, order in enumerate(orders) if 0 < order < math.inf)
    if family.name == "LogNormal":
        yield Divergence(EXPONENTIAL, _ANY_ORDER, own)
        yield from _of_exponential(parameters[0])
        yield from (one.bent(UPPER, _ANY_ORDER) for one in _of_exponential(parameters[1]))
    if family.location is not None:
        yield from parameters[family.location].tails
    if (position := 0 if family.name == "Poisson" else family.scale) is not None:
        scale = parameters[position]
        if family.name in ("Gamma", "Exponential") and scale.values.size:
            yield Divergence(EXPONENTIAL, 1 / scale.values.max(), own, scale.draws)
        for one in scale.of_kind(UPPER):
            sides = (LOWER, UPPER) if np.max(family.support(*corners)[0]) == -math.inf else (UPPER,)
            yield from (one.bent(side, one.order) for side in sides)


def _power_at_zero(family: Family, parameters: Sequence[Array]) -> float:
    """The least power of x as which a distribution function starts from 0. It is the tail index of 1 / x."""
    logs = [np.log10(family.cdf(10**power, *parameters)) for power in _NEAR_ZERO]
    inner, outer = (np.diff(logs, axis=0) / (_NEAR_ZERO[1] - _NEAR_ZERO[0])).round(_DECIMALS)
    is_power = (family.support(*parameters)[0] == 0) & (inner == outer)
    return max(float(np.min(np.where(is_power, inner, math.inf))), _ANY_ORDER)
