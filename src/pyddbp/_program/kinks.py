"""Where a formula of one variable bends or jumps, and its lines if it is made of them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyddbp._language.core import OPERATIONS, Call, Form, Number, Ref, Switch, walk
from pyddbp._language.evaluation import evaluate
from pyddbp._laws.functions import Function, Interpolation
from pyddbp._laws.piecewise import Piecewise
from pyddbp._program.domain import TRUTHS
from pyddbp._rounding import add, distinct, equal
from pyddbp._types import Array

#: Roots are sought between these points, of which none is a round number.
_SIZES = 1.0123 * 10.0 ** np.arange(-15, 18.1, 0.5)
_GRID = np.concatenate((-_SIZES[::-1], _SIZES))
#: Relatively, how far beside a known kink the search goes on.
_BESIDE = 1e-11
#: Halvings of a bracket of the grid that leave it narrower than rounding.
_HALVINGS = 56


def at(form: Form, x: Array) -> Array:
    """A formula's values, where every name in it stands for x."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(evaluate(form, lambda _: x), x.shape)


def between(kinks: Array) -> Array:
    """A place in each stretch that these kinks leave, which include 0."""
    return np.concatenate(([2 * kinks[0] - 1], (kinks[:-1] + kinks[1:]) / 2, [2 * kinks[-1] + 1]))


def kinks_of(form: Form) -> Array:
    """Sorted places, with 0, between which a formula of one variable is smooth. The steps of `floor` are not found."""
    kinks = np.zeros(1)
    for part in reversed(walk(form)):
        for gap in _gaps(part):
            kinks = distinct(np.append(kinks, _roots(gap, kinks)))[0]
    return kinks


def _gaps(part: Form) -> Iterator[Form]:
    """Formulas that change sign where the part's own operation changes its rule."""

    def less(first: Form, second: Form) -> Form:
        return Call("add", (first, Call("neg", (second,))))

    match part:
        case Call("min" | "max" | "lt" | "le" | "eq" | "ne", arguments):
            yield from (less(one, other) for place, one in enumerate(arguments) for other in arguments[:place])
        case Call("abs" | "not" | "and" | "or", arguments):
            yield from arguments
        case Call("where", (test, _, _)):
            yield test
        case Call(Function() as function, (x, *parameters)) if function.has_kinks:
            given = [parameter.value for parameter in parameters if isinstance(parameter, Number)]
            if len(given) == len(parameters):
                places = function.xs if isinstance(function, Interpolation) else function.kinks(*given)
                yield from (less(x, Number(float(place))) for place in places if np.isfinite(place))


def _roots(gap: Form, known: Array) -> list[float]:
    match gap:
        case Call("add", (Ref(), Call("neg", (Number(place),)))):
            return [place]
    x = np.sort(np.concatenate((_GRID, known * (1 - _BESIDE), known * (1 + _BESIDE))))
    y = at(gap, x)
    crosses = np.sign(y[:-1]) * np.sign(y[1:]) < 0
    (before,) = (crosses & (known.searchsorted(x[:-1]) == known.searchsorted(x[1:], "right"))).nonzero()
    if not before.size:
        return []
    low, high, first, last = x[before], x[before + 1], y[before], y[before + 1]
    roots = low + (high - low) * first / (first - last)
    if not np.all(np.abs(at(gap, roots)) <= 1e-14 * np.abs(first - last)):
        for _ in range(_HALVINGS):
            roots = (low + high) / 2
            is_short = np.sign(at(gap, roots)) == np.sign(first)
            low, high = np.where(is_short, roots, low), np.where(is_short, high, roots)
    return [float(f"{root:.14g}") for root in roots]


class _CurvedError(Exception):
    pass


def as_piecewise(form: Form) -> Piecewise | None:
    """The lines of a formula of one variable, or None if it is curved or has no value somewhere."""
    match form:
        case Call(Piecewise() as lines, (Ref(),)):
            return lines
    knots = kinks_of(form)
    try:
        with np.errstate(all="ignore"):
            slopes, intercepts = _lines(form, between(knots))
    except _CurvedError:
        return None
    at_knots = at(form, knots)
    if not np.isfinite(np.concatenate((slopes, intercepts, at_knots))).all():
        return None
    is_needless = equal(slopes[:-1], slopes[1:]) & equal(intercepts[:-1], intercepts[1:])
    is_needless &= equal(add(intercepts[1:], slopes[1:] * knots), at_knots)
    kept = np.append(~is_needless, True)
    return Piecewise(knots[~is_needless], slopes[kept] + 0.0, intercepts[kept] + 0.0, at_knots[~is_needless] + 0.0)


def _lines(form: Form, x: Array) -> Array:
    """The slope and the intercept, as two rows, of the line that a formula follows around each x."""
    if isinstance(form, Ref | Number):
        return np.outer((1.0, 0.0) if isinstance(form, Ref) else (0.0, form.value), np.ones(len(x)))
    if isinstance(form, Switch):
        slope, selector = _lines(form.selector, x)
        if slope.any():
            raise _CurvedError
        taken = [equal(selector, key) for key in form.keys]
        return np.select(taken, [_lines(branch, x) for branch in form.branches], np.nan)
    if not isinstance(form, Call):
        raise _CurvedError
    parts = np.array([_lines(argument, x) for argument in form.arguments])
    slopes, intercepts = parts[:, 0], parts[:, 1]
    values = intercepts + slopes * x
    match form.operation:
        case "add":
            return np.asarray(add(*parts))
        case "neg":
            return -parts[0]
        case "abs":
            return np.sign(values[0]) * parts[0]
        case "min" | "max":
            return parts[(np.argmin if form.operation == "min" else np.argmax)(values, axis=0), :, np.arange(len(x))].T
        case "where":
            return np.where(values[0] != 0, parts[1], parts[2])
        case "mul" if not (slopes[0] * slopes[1]).any():
            return np.array([slopes[0] * intercepts[1] + slopes[1] * intercepts[0], intercepts[0] * intercepts[1]])
        case "div" if not slopes[1].any():
            return parts[0] / intercepts[1]
        case Piecewise() as lines:
            line = lines.regime(values[0])
            slope, intercept = lines.slopes[line], lines.intercepts[line]
            level = np.where(slopes[0] == 0, lines.value(values[0]), add(intercept, slope * intercepts[0]))
            return np.array([slope * slopes[0], level])
        case Interpolation() as function:
            slope = function.slope(values[0])
            return np.array([slope * slopes[0], add(function.value(values[0]), -slope * slopes[0] * x)])
        case operation if operation in TRUTHS or not slopes.any():
            return np.array([np.zeros(len(x)), OPERATIONS[operation](*values)])
    raise _CurvedError
