"""What can be proved about a quantity before any table is built: its range, lattice and tail weight."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np

from pyddbp._kernels.grouping import common_divisor, drop_repeats
from pyddbp._language.core import OPERATIONS
from pyddbp._language.question import Exactly, Finding, Weights, clear_of_ties, weights_at
from pyddbp._laws.family import Family
from pyddbp._laws.family_functions import AtScore, Ppf
from pyddbp._laws.functions import Function
from pyddbp._laws.piecewise import Piecewise
from pyddbp._rounding import ROUNDING, add
from pyddbp._types import Array

INF = math.inf
#: A quantity with more values than this is partitioned, since each listed value is a cell of every table.
MAX_LISTED = 4096
#: A well-filled lattice with more values than this is cheaper to partition than to list.
MAX_LISTED_ON_LATTICE = 512
#: The combinations of listed values that one operation works through, in a few milliseconds.
MAX_COMBINATIONS = 300_000
#: A lattice with this many more points than values is mostly empty, and no help to cells.
_SPARSE = 2000
_GROWING_WITH_PARAMETERS = ("Poisson", "Binomial", "Uniform", "DiscreteUniform")
COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
TRUTHS = COMPARISONS | {"and", "or", "not"}


class Domain(NamedTuple):
    """Every field errs on the safe side: the true range, for one, may be narrower."""

    low: float = -INF
    high: float = INF
    #: If positive, every value is a multiple of it.
    step: float = 0.0
    #: Moments of lower order than this are finite, in the lower and the upper tail. 0 means unknown.
    tails: tuple[float, float] = (0.0, 0.0)
    #: Whether the tails fall faster than any exponential, so that exp() of it has every moment.
    light: bool = False
    #: Sorted values that include all possible ones, if there are few.
    values: Array | None = None


_TRUTH = Domain(0.0, 1.0, 1.0, (INF, INF), True, np.array([0.0, 1.0]))


def ranged(
    low: float, high: float, step: float = 0.0, tails: tuple[float, float] = (0.0, 0.0), light: bool = False
) -> Domain:
    low, high = (-INF if math.isnan(low) else float(low)), (INF if math.isnan(high) else float(high))
    tails = (INF if low > -INF else tails[0], INF if high < INF else tails[1])
    bounded = high - low < INF
    values = None
    if bounded and step and 0 <= (high - low) / step < MAX_LISTED_ON_LATTICE:
        values = np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1) * step
    return Domain(low, high, step, tails, light or bounded, values if values is None or values.size else None)


def constant(value: float) -> Domain:
    return Domain(value, value, float(value).is_integer() * abs(value), (INF, INF), True, np.array([value]))


def distinct(values: Array, tolerance: float = ROUNDING) -> Array:
    """The finite values, sorted, without those that differ from a neighbour only by rounding."""
    values = values.astype(float).ravel()
    values.sort()
    return values[: drop_repeats(values, tolerance / ROUNDING)]


def listed(values: Array, limit: float = MAX_LISTED) -> Domain:
    values = distinct(np.asarray(values))
    if not values.size:
        return constant(0.0)
    low, high, step = values.item(0), values.item(-1), common_divisor(values, 1.0, 0.0, INF)
    if high - low > step * (_SPARSE + 50 * values.size):
        # Cells of many lattice points would smear these few; as point masses they and their sums stay sharp.
        step = 0.0
    filled = step and values.size > MAX_LISTED_ON_LATTICE and high - low < 4 * step * values.size
    return Domain(low, high, step, (INF, INF), True, None if filled or values.size > limit else values)


def _step_of(domain: Domain) -> float | None:
    """The lattice step; None if there is no lattice, and 0 for the constant 0, which lies on every lattice."""
    if domain.low == domain.high:
        return abs(domain.low)
    return domain.step or None


def common_step(steps: Iterable[float | None]) -> float:
    """The greatest step that all these are multiples of, or 0 if there is none of a useful size."""
    common = 0.0
    for step in steps:
        if step is None or not math.isfinite(step):
            return 0.0
        if step == common or not step or not common:
            common = common or step
        elif float(step).is_integer() and float(common).is_integer():
            common = float(math.gcd(int(step), int(common)))
        else:
            small, large = sorted((step, common))
            ratio = Fraction(min(large / small, 1e15)).limit_denominator(100)
            if abs(ratio - large / small) > ROUNDING * large / small:
                return 0.0
            common = small / ratio.denominator
    return common


def _combinations(parts: Sequence[Domain]) -> list[Array] | None:
    lists = [part.values for part in parts if part.values is not None]
    if len(lists) < len(parts) or math.prod(map(len, lists)) > MAX_COMBINATIONS or len(parts) > 8:
        return None
    return list(np.ix_(*lists))


def union(parts: Sequence[Domain]) -> Domain:
    if len(parts) == 1:
        return parts[0]
    lists = [part.values for part in parts if part.values is not None]
    if len(lists) == len(parts):
        return listed(np.concatenate(lists))
    return ranged(
        min(part.low for part in parts),
        max(part.high for part in parts),
        common_step(map(_step_of, parts)),
        (min(part.tails[0] for part in parts), min(part.tails[1] for part in parts)),
        all(part.light for part in parts),
    )


def _listed_sum(offset: float, coefficients: Sequence[float], parts: Sequence[Domain]) -> Domain | None:
    lists = [part.values for part in parts if part.values is not None]
    if len(lists) < len(parts):
        return None
    totals = np.array([offset])
    for coefficient, values in zip(coefficients, lists, strict=True):
        if totals.size * values.size > 256 and (totals := distinct(totals)).size > MAX_LISTED:
            return None
        if totals.size * values.size > MAX_COMBINATIONS:
            return None
        totals = add(totals[:, None], coefficient * values).ravel()
    return listed(totals)


def of_sum(offset: float, coefficients: Sequence[float], parts: Sequence[Domain]) -> Domain:
    low = high = offset
    lower = upper = INF
    steps: list[float | None] = [abs(offset)]
    for coefficient, part in zip(coefficients, parts, strict=True):
        order = 1 if coefficient > 0 else -1
        ends, tails = (coefficient * part.low, coefficient * part.high)[::order], part.tails[::order]
        low, high, lower, upper = low + ends[0], high + ends[1], min(lower, tails[0]), min(upper, tails[1])
        step = _step_of(part)
        steps.append(step and abs(coefficient) * step)
    if (total := _listed_sum(offset, coefficients, parts)) and total.values is not None:
        return total
    return ranged(low, high, common_step(steps), (lower, upper), all(part.light for part in parts))


def _of_product(a: Domain, b: Domain) -> Domain:
    corners = [x * y if x and y else 0.0 for x in (a.low, a.high) for y in (b.low, b.high)]
    first, second = min(a.tails), min(b.tails)
    # Hoelder's inequality, which needs no independence.
    index = min(first, second) if INF in (first, second) or not first * second else 1 / (1 / first + 1 / second)
    light = a.light and b.light and (a.high - a.low < INF or b.high - b.low < INF)
    return ranged(min(corners), max(corners), a.step * b.step, (index, index), light)


def _of_reciprocal(a: Domain) -> Domain:
    if a.low < 0 < a.high or a.low == a.high == 0:
        return Domain()
    step = abs(1 / a.low) if a.low == a.high else 0.0
    return ranged(1 / a.high if a.high else -INF, 1 / a.low if a.low else INF, step)


def _of_absolute(a: Domain) -> Domain:
    return ranged(max(a.low, -a.high, 0.0), max(a.high, -a.low), a.step, (INF, min(a.tails)), a.light)


def _of_power(base: Domain, exponent: Domain) -> Domain:
    if exponent.low != exponent.high:
        if base.low < 0:
            return Domain()
        return of_call("exp", [_of_product(exponent, of_call("log", [base]))])
    power = float(exponent.low)
    if power < 0:
        return _of_reciprocal(_of_power(base, constant(-power)))
    if not power:
        return constant(1.0)
    if power % 2 == 0:
        base = _of_absolute(base)
    low, high = np.power([base.low if power.is_integer() else max(base.low, 0.0), base.high], power)
    step = float(np.power(base.step, power)) if power.is_integer() else 0.0
    return ranged(low, high, step, (base.tails[0] / power, base.tails[1] / power), base.light and power <= 1)


def _of_function(function: Function, x: Domain, parameters: Sequence[Domain]) -> Domain:
    low, high = function.low, function.high
    if all(part.low == part.high for part in parameters):
        low, high = function.image(x.low, x.high, *(part.low for part in parameters))
    if isinstance(function, Ppf | AtScore):
        # The weight of a tail is not the family's, since x need not be uniform.
        drawn = of_draw(function.family, parameters)
        return ranged(max(low, drawn.low), min(high, drawn.high, function.family.cap), drawn.step)
    if isinstance(function, Piecewise):
        order = min(tail for tail, slope in zip((*x.tails, INF), (*function.slopes[[0, -1]], 1), strict=True) if slope)
        return ranged(low, high, _step_of_lines(function, x), (order, order), x.light)
    return ranged(low, high)


def _step_of_lines(lines: Piecewise, x: Domain) -> float:
    if lines.slopes.any() and not x.step:
        return 0.0
    return _step_of(listed(np.concatenate((lines.slopes * x.step, lines.intercepts, lines.at_knots)))) or 0.0


def of_call(operation: str, parts: Sequence[Domain]) -> Domain:
    """The domain of one of the core operations."""
    if operation in TRUTHS:
        return _TRUTH
    if operation in ("add", "neg"):
        return of_sum(0.0, [1.0 if operation == "add" else -1.0] * len(parts), parts)
    if operation == "where":
        return union(parts[1:])
    if (combinations := _combinations(parts)) is not None:
        return listed(OPERATIONS[operation](*combinations))
    first = parts[0]
    if isinstance(operation, Function):
        return _of_function(operation, first, parts[1:])
    match operation:
        case "mul":
            return _of_product(first, parts[1])
        case "div":
            return _of_product(first, _of_reciprocal(parts[1]))
        case "pow":
            return _of_power(first, parts[1])
        case "abs":
            return _of_absolute(first)
        case "sqrt":
            return _of_power(first, constant(0.5))
        case "floor":
            return ranged(np.floor(first.low), np.floor(first.high), 1.0, first.tails, first.light)
        case "exp":
            return ranged(np.exp(first.low), np.exp(first.high), 0.0, (INF, INF if first.light else 0.0))
        case "log" | "log1p":
            low, high = OPERATIONS[operation]([first.low, first.high])
            return ranged(low, high, 0.0, (0.0, INF if first.tails[1] else 0.0))
    extreme, either = (min if operation == "min" else max), union(parts)
    low, high = extreme(part.low for part in parts), extreme(part.high for part in parts)
    # The least of several has the lightest of their upper tails, and the greatest the lightest of their lower ones.
    lower, upper = (max(part.tails[side] for part in parts) for side in (0, 1))
    tails = (either.tails[0], upper) if operation == "min" else (lower, either.tails[1])
    return ranged(low, high, either.step, tails, either.light)


def of_draw(family: Family, parameters: Sequence[Domain]) -> Domain:
    if family.points is not None:
        return _TRUTH if family.name == "Bernoulli" else listed(family.points, limit=INF)
    low, high, lower, upper = INF, -INF, INF, INF
    for corner in product(*[{part.low, part.high} for part in parameters]):
        given = tuple(map(np.float64, corner))
        (first, last), (under, over) = family.support(*given), family.tail_index(*given)
        # Beside NaN, min and max give their first argument, which is the safe side.
        low, high = min(low, max(-INF, first)), max(high, min(INF, last))
        lower, upper = min(lower, max(0.0, float(under))), min(upper, max(0.0, float(over)))
    light = family.name == "Normal" and parameters[0].light and parameters[1].high < INF
    for position, part in enumerate(parameters):
        if part.low == part.high or (part.low > 0 and part.high < INF) or part.values is not None:
            continue
        if family.name == "LogNormal":
            inherited = INF if part.high < INF or (position == 0 and part.light) else 0.0
        elif position in (family.location, family.scale) or family.name in _GROWING_WITH_PARAMETERS:
            inherited = min(part.tails)
        else:
            # A shape that nears 0 or grows without bound can give any tail.
            inherited = 0.0
        lower, upper = min(lower, inherited), min(upper, inherited)
    return ranged(low, high, float(family.discrete), (lower, upper), light)


def of_cut(inner: Domain, low: Domain, high: Domain) -> Domain:
    """The domain of a value that is known to lie between two others, which may push it out into their own tails."""
    if inner.values is not None:
        return inner
    tails = min(inner.tails[0], high.tails[0]), min(inner.tails[1], low.tails[1])
    return ranged(max(inner.low, low.low), min(inner.high, high.high), inner.step, tails)


def given(prior: Domain, finding: Finding) -> Domain:
    if isinstance(finding, Exactly):
        return constant(finding.value)
    if prior.values is not None:
        return listed(prior.values[weights_at(prior.values, finding) > 0], limit=INF)
    if isinstance(finding, Weights):
        return listed(np.array(finding.values)[np.array(finding.weights) > 0], limit=INF)
    low, high = clear_of_ties(finding)
    return ranged(max(prior.low, low), min(prior.high, high), prior.step, prior.tails, prior.light)


def of_aggregate(kind: str, count: Domain, severity: Domain) -> Domain:
    if kind == "largest":
        # The greatest of n draws grows as a power of n, which a count without a mean lets through.
        upper = severity.tails[1] * min(count.tails[1], 1.0) if count.tails[1] else 0.0
        each = ranged(
            severity.low, severity.high, severity.step, (severity.tails[0], upper), severity.light and upper == INF
        )
        each = each if severity.values is None else severity
        return each if count.low > 0 else union([each, constant(0.0)])
    total = _of_product(count._replace(low=max(count.low, 0.0)), severity)
    inherited = INF if min(count.tails) == INF else min(total.tails)
    tails = (min(severity.tails[0], inherited), min(severity.tails[1], inherited))
    return ranged(total.low, total.high, _step_of(severity) or 0.0, tails)
