"""The language's operations on independent distributions, where the result has a formula."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from pyddbp._aggregate.pieces import Mapped, Piece
from pyddbp._aggregate.piecewise_law import InvalidError, PiecewiseLaw
from pyddbp._language.core import OPERATIONS
from pyddbp._laws.functions import Function
from pyddbp._laws.masses import masses_between
from pyddbp._laws.piecewise import Piecewise
from pyddbp._types import Array

#: The most pairs of point masses to combine, and the most pieces that a result may have.
MAX_PAIRS = 4_000_000
MAX_PIECES = 64
#: Mass outside a function's domain is dropped if it is no more than this.
_IGNORED = 1e-15
#: The normal scores between which a floor's values are listed: as far as panels reach.
_FAR = np.array([-14.5, 14.5])


class IrreducibleError(Exception):
    """The result has no formula, or too long a one. It never leaves this package."""


def apply(operation: str, arguments: Sequence[PiecewiseLaw]) -> PiecewiseLaw:
    if isinstance(operation, Function):
        return _function(operation, arguments[0], arguments[1:])
    if len(arguments) == 1 and operation not in ("add", "min", "max"):
        (inner,) = arguments
        atoms = PiecewiseLaw.discrete(np.asarray(OPERATIONS[operation](inner.values), dtype=float), inner.masses)
        parts = [atoms, _unary(operation, inner.without_atoms())] if inner.pieces else [atoms]
        return _total(parts)
    return reduce(lambda left, right: _binary(operation, left, right), arguments)


def _total(parts: Sequence[PiecewiseLaw]) -> PiecewiseLaw:
    return PiecewiseLaw.mixture((1.0, part) for part in parts)


def _point(value: float, mass: float) -> PiecewiseLaw:
    return PiecewiseLaw.discrete(np.array([value], dtype=float), np.array([mass]))


def _positive(inner: PiecewiseLaw) -> PiecewiseLaw:
    if inner.between(-np.inf, 0).mass > _IGNORED:
        raise InvalidError
    return inner.between(0, np.inf)


def _unary(operation: str, inner: PiecewiseLaw) -> PiecewiseLaw:
    """An operation on a distribution without point masses."""
    match operation:
        case "neg":
            return inner.affine(-1.0)
        case "exp":
            return inner.with_pieces(lambda piece: Mapped(piece, np.exp, np.log, np.reciprocal, True))
        case "log":
            return _positive(inner).with_pieces(lambda piece: Mapped(piece, np.log, np.exp, np.exp, True))
        case "log1p":
            return _unary("log", inner.affine(1.0, 1.0))
        case "sqrt":
            return _power(inner, 0.5)
        case "abs":
            return _total([inner.between(0, np.inf), inner.between(-np.inf, 0).affine(-1.0)])
        case "not":
            return _point(0.0, inner.mass)
        case "floor":
            return _floor(inner)
    raise IrreducibleError


def _function(function: Function, inner: PiecewiseLaw, parameters: Sequence[PiecewiseLaw]) -> PiecewiseLaw:
    if not all(parameter.is_certain for parameter in parameters):
        raise IrreducibleError
    given, diffuse = [parameter.values[0] for parameter in parameters], inner.without_atoms()
    parts = [PiecewiseLaw.discrete(np.asarray(function.value(inner.values, *given), dtype=float), inner.masses)]
    if not inner.pieces:
        return parts[0]
    stretches = function.stretches(*given)
    if isinstance(function, Piecewise):
        for (start, end, _), slope, intercept in zip(stretches, function.slopes, function.intercepts, strict=True):
            if (part := diffuse.between(start, end)).pieces:
                parts.append(part.affine(float(slope), float(intercept)))
        return _total(parts)
    # A function without bounds would need probabilities nearer to 1 than floats can be.
    if not (0 < len(stretches) * len(inner.pieces) <= MAX_PIECES and function.high - function.low < np.inf):
        raise IrreducibleError

    def mapped(inverse: Callable[[Array], Array], rising: bool, piece: Piece) -> Piece:
        def stretch(y: Array) -> Array:
            # At its ends a stretch has its own slope, and not its neighbour's.
            inside = np.clip(inverse(y), np.nextafter(piece.low, np.inf), np.nextafter(piece.high, -np.inf))
            return 1 / np.abs(function.slope(inside, *given))

        return Mapped(piece, lambda x: function.value(x, *given), inverse, stretch, rising)

    for start, end, inverse in stretches:
        part = diffuse.between(start, end)
        first, last = function.value(np.array([start, end]), *given)
        parts.append(part.with_pieces(partial(mapped, inverse, first < last)) if inverse else _point(first, part.mass))
    return _total(parts)


def _floor(inner: PiecewiseLaw) -> PiecewiseLaw:
    for reach in (_FAR, _FAR * 0.55):
        ends = np.floor([piece.at_score(reach) for _, piece in inner.pieces])
        if ends.max() - ends.min() < MAX_PAIRS / 8:
            edges = np.arange(ends.min(), ends.max() + 2)
            below, above, _ = inner.diffuse(edges, with_density=False)
            return PiecewiseLaw.discrete(edges[:-1], masses_between(below, above))
    raise IrreducibleError


def _power(inner: PiecewiseLaw, exponent: float) -> PiecewiseLaw:
    def raised(piece: Piece) -> Piece:
        root = 1 / exponent
        return Mapped(
            piece,
            lambda x: np.abs(x) ** exponent,
            lambda y: np.abs(y) ** root,
            lambda y: abs(root) * np.abs(y) ** (root - 1),
            exponent > 0,
        )

    if exponent == 0:
        return _point(1.0, inner.mass)
    if exponent != round(exponent):
        return _positive(inner).with_pieces(raised)
    mirrored = inner.between(-np.inf, 0).affine(-1.0).with_pieces(raised)
    return _total([inner.between(0, np.inf).with_pieces(raised), mirrored.affine(-1.0 if exponent % 2 else 1.0)])


def _binary(operation: str, left: PiecewiseLaw, right: PiecewiseLaw) -> PiecewiseLaw:
    pieces = len(left.pieces) * len(right.values) + len(right.pieces) * len(left.values)
    if (left.pieces and right.pieces) or len(left.values) * len(right.values) > MAX_PAIRS:
        raise IrreducibleError
    if pieces > max(MAX_PIECES, len(left.pieces), len(right.pieces)):
        raise IrreducibleError
    values = np.asarray(OPERATIONS[operation](left.values[:, None], right.values), dtype=float)
    parts = [(1.0, PiecewiseLaw.discrete(values.ravel(), np.outer(left.masses, right.masses).ravel()))]
    for diffuse, other, is_first in ((left, right, True), (right, left, False)):
        if diffuse.pieces:
            change = _with_constant(operation, diffuse.without_atoms(), is_first)
            parts += [(mass, change(float(value))) for value, mass in zip(other.values, other.masses, strict=True)]
    return PiecewiseLaw.mixture(parts)


def _with_constant(operation: str, inner: PiecewiseLaw, is_first: bool) -> Callable[[float], PiecewiseLaw]:
    """The operation on a distribution without point masses, as a function of its other, constant argument."""

    def under(bound: float) -> PiecewiseLaw:
        return inner.between(-np.inf, bound)

    def over(bound: float) -> PiecewiseLaw:
        return inner.between(bound, np.inf)

    def exponential(base: float) -> PiecewiseLaw:
        if base <= 0:
            raise IrreducibleError
        return apply("exp", [inner.affine(float(np.log(base)))])

    match operation, is_first:
        case "add", _:
            return lambda c: inner.affine(1.0, c)
        case "mul", _:
            return inner.affine
        case "div", True:
            return lambda c: inner.affine(float(np.divide(1.0, c)))
        case "div", False:
            return _power(inner, -1.0).affine
        case "pow", True:
            return lambda c: _power(inner, c)
        case "pow", False:
            return exponential
        case "min", _:
            return lambda c: _total([under(c), _point(c, over(c).mass)])
        case "max", _:
            return lambda c: _total([over(c), _point(c, under(c).mass)])
        case "lt" | "le", _:
            return lambda c: _total([_point(is_first, under(c).mass), _point(not is_first, over(c).mass)])
    # Equality and the logical operations see only that the value is no given number; nor is it 0.
    return lambda c: _point(float(OPERATIONS[operation](np.inf, c)), inner.mass)
