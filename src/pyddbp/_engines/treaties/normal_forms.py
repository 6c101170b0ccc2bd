"""Expressions of totals in a normal form, which shows how few quantities they really depend on."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pyddbp._engines.causes import NEGLIGIBLE
from pyddbp._engines.treaties.claim import Claim, X, lines_of, simplified
from pyddbp._engines.treaties.count_mixture import CountMixture
from pyddbp._errors import Unsuited
from pyddbp._language.core import Call, Form, Number, Ref, Switch, children, walk, with_children
from pyddbp._laws.piecewise import Piecewise
from pyddbp._program.algebra import substitute
from pyddbp._program.linear import addends, weighted_sum
from pyddbp._program.rewriting import fingerprint
from pyddbp._records import record
from pyddbp._rounding import add
from pyddbp._types import Array

#: Totals are compared on sizes with more probability than this, and are alike if they differ by less than this.
_SEEN, _ALIKE = 1e-15, 1e-11
#: A curved formula that is built on itself again and again doubles each time.
_MOST_PARTS = 2000
#: A bound that comes from coarse cells is lowered by this factor.
_SAFELY = 0.9


@record
class Linear:
    """A weighted sum of the sums, and so itself a sum over the claims. `profile` is what claims add to it."""

    weights: Array
    profile: Array


@record
class Greatest:
    total: int


@record
class Additive:
    """The sum of values of different bases. Each is 0 where its base is, unless it is curved."""

    parts: tuple[Value, ...]


@record
class Nonlinear:
    """Any other operation on values of different bases. `form` names them "0", "1" and so on."""

    form: Form
    parts: tuple[Value, ...]


Base: TypeAlias = Linear | Greatest | Additive | Nonlinear


class Value(NamedTuple):
    """A formula of `X`, which stands for the base. A constant has none."""

    shape: Form
    base: Base | None


def affine_of(shape: Form) -> tuple[float, float] | None:
    """The slope and the intercept of a simplified shape that is one straight line."""
    lines = lines_of(shape)
    return (float(lines.slopes[0]), float(lines.intercepts[0])) if lines and not lines.knots.size else None


class NormalForms:
    """Equal bases are one object. `kinds` tells of each total, by its name, whether it is a sum or the largest.

    With `counts`, annual terms lose the kinks that so many claims are sure to pass.
    """

    def __init__(self, claim: Claim, kinds: Mapping[str, str], counts: CountMixture | None) -> None:
        self.claim = claim
        units = np.eye(len(kinds))
        starts, ends, masses = claim.segments([claim.entry(unit) for unit in units], 2)
        self._profiles = ((starts + ends) / 2)[masses > _SEEN].T
        cells = np.concatenate([own.ends - own.starts for own in claim.cells(2)])
        middles = np.concatenate([own.ends + own.starts for own in claim.cells(2)]) / 2
        # The slope across a very narrow cell is mostly rounding.
        is_wide = (masses > _SEEN) & (cells > 1e-4 * np.abs(middles))[:, 0] & (cells[:, 0] > 0)
        self._slopes = np.round((ends - starts)[is_wide] / cells[is_wide], 9).T
        self._counts, self._masses = counts, masses[masses > _SEEN]
        self._linear: list[Linear] = []
        self._bases: dict[Hashable, Base] = {}
        #: Of the totals, and of the nodes that have been read.
        self.values: dict[str, Value] = {}
        for total, (name, kind) in enumerate(kinds.items()):
            greatest = ("largest", self._profiles[total].tobytes())
            is_sum = kind == "sum"
            self.values[name] = self.linear(units[total]) if is_sum else self._interned(greatest, Greatest(total))

    def read(self, form: Form) -> Value:
        match form:
            case Number():
                return Value(form, None)
            case Ref(name):
                return self.values[name]
            case Call("add" | "neg") | Call("mul", (Number(), _) | (_, Number())) | Call("div", (_, Number())):
                if (terms := list(addends(form)))[0][1] is not form:
                    return self._sum((factor, self.read(term)) for factor, term in terms)
        if not isinstance(form, Call | Switch):
            raise Unsuited
        return self._apply(form, [self.read(part) for part in children(form)])

    def linear(self, weights: Array) -> Value:
        profile = np.asarray(add(*(weights[:, None] * self._profiles)))
        if not profile.any():
            return Value(Number(0.0), None)
        widest = int(np.abs(profile).argmax())
        for known in self._linear:
            scale = profile[widest] / known.profile[widest] if known.profile[widest] else 0.0
            if np.all(np.abs(profile - scale * known.profile) <= _ALIKE * np.abs(profile)):
                return Value(weighted_sum([(float(scale), X)]), known)
        scale = float(np.abs(weights).max() * np.sign(profile[widest]))
        self._linear.append(Linear(weights / scale, profile / scale))
        return Value(weighted_sum([(scale, X)]), self._linear[-1])

    def given(self, value: Value, known: Base, place: float) -> Value:
        """A value where another base is known. Only what is still uncertain is left in its own base."""
        base = value.base
        if base is None or base is known:
            return Value(substitute(value.shape, {X.name: Number(place)}), None)
        inner = Value(X, base)
        if isinstance(base, Additive) and any(part.base is known for part in base.parts):
            inner = self._sum(
                (1.0, self.given(part, known, place) if part.base is known else part) for part in base.parts
            )
        if inner.base and (found := self.remainder(inner.base, known)):
            inner = _composed(inner.shape, self._sum([(found[0], Value(Number(place), None)), (1.0, found[1])]))
        elif inner.base and not isinstance(inner.base, Linear) and (found := self.remainder(known, inner.base)):
            share, rest = found
            inner = _composed(inner.shape, self._sum([(1 / share, Value(Number(place), None)), (-1 / share, rest)]))
        return _composed(value.shape, inner)

    def _where_reached(self, shape: Form, base: Base) -> Form:
        lines = lines_of(shape)
        if not (self._counts and lines and lines.knots.size and isinstance(base, Linear)) or base.profile.min() < 0:
            return shape
        passed = lines.knots.searchsorted(-self._counts.bound(-base.profile, self._masses, NEGLIGIBLE) * _SAFELY)
        kept = (part[passed:] for part in (lines.knots, lines.slopes, lines.intercepts, lines.at_knots))
        return Call(Piecewise(*kept), (X,))

    def remainder(self, whole: Base, part: Base) -> tuple[float, Value] | None:
        """The greatest multiple of one base that leaves another rising with every claim, and what it leaves."""
        rises, others = self._rises(whole), self._rises(part)
        if (
            rises is None
            or others is None
            or min(rises[0].min(initial=0), others[0].min(initial=0)) < 0
            or not others[1].any()
        ):
            return None
        share = float(f"{(rises[0][others[1] > 0] / others[1][others[1] > 0]).min():.11g}")
        return (share, self._sum([(1.0, Value(X, whole)), (-share, Value(X, part))])) if share > 0 else None

    def _rises(self, base: Base) -> Array | None:
        """The least and the greatest slope in the size of a claim, for each cell of the sizes."""
        if isinstance(base, Linear):
            return np.tile(add(*(base.weights[:, None] * self._slopes)), (2, 1))
        if not isinstance(base, Additive):
            return None
        parts = [(lines_of(shape), own and self._rises(own)) for shape, own in base.parts]
        found = [
            np.sort(np.array([[lines.slopes.min()], [lines.slopes.max()]]) * own, axis=0)
            for lines, own in parts
            if lines and own is not None
        ]
        return np.asarray(add(*found)) if len(found) == len(parts) else None

    def _apply(self, form: Form, arguments: Sequence[Value]) -> Value:
        bases = list(dict.fromkeys(value.base for value in arguments if value.base))
        if len(bases) <= 1:
            shapes = iter(value.shape for value in arguments)
            shape = substitute(with_children(form, lambda _: next(shapes)), {})
            if len(walk(shape)) > _MOST_PARTS:
                raise Unsuited
            return Value(shape, None if isinstance(shape, Number) else bases[0])
        if isinstance(form, Call) and form.operation in ("lt", "le", "eq", "ne"):
            difference = self._sum(zip((1.0, -1.0), arguments, strict=True))
            return self._apply(form, [difference, Value(Number(0.0), None)])
        names = iter(Ref(str(place)) for place in range(len(arguments)))
        blend = Nonlinear(with_children(form, lambda _: next(names)), tuple(arguments))
        return self._interned((fingerprint(blend.form), _key(arguments)), blend)

    def _sum(self, terms: Iterable[tuple[float, Value]]) -> Value:
        shapes: dict[Base | None, list[tuple[float, Form]]] = {None: []}
        for factor, value in terms:
            shapes.setdefault(value.base, []).append((factor, value.shape))
        if len(shapes) == 2:
            # One base stays whole, even if it is itself a sum.
            (_, constants), (base, own) = shapes.items()
            return Value(weighted_sum([*own, *constants]), base)
        constants, weights = shapes.pop(None), np.zeros(len(self._profiles))
        parts: dict[Base, Form] = {}
        pending = [Value(weighted_sum(own), base) for base, own in shapes.items()]
        while pending:
            shape, base = pending.pop(0)
            assert base is not None
            shape = simplified(weighted_sum([(1.0, shape), (1.0, parts.pop(base))]) if base in parts else shape)
            shape = self._where_reached(shape, base)
            if not (line := affine_of(shape)) or (line[0] and not isinstance(base, Linear | Additive)):
                parts[base] = shape
                continue
            constants.append((1.0, Number(line[1])))
            if isinstance(base, Linear):
                weights = add(weights, line[0] * base.weights)
            elif isinstance(base, Additive):
                pending += [Value(weighted_sum([(line[0], part.shape)]), part.base) for part in base.parts]
        if (linear := self.linear(weights)).base:
            earlier = [(1.0, parts.pop(linear.base))] if linear.base in parts else []
            parts = {linear.base: simplified(weighted_sum([(1.0, linear.shape), *earlier])), **parts}
        return self._gathered(parts, constants)

    def _gathered(self, parts: Mapping[Base, Form], constants: list[tuple[float, Form]]) -> Value:
        """A sum of parts that mostly rise, and start from 0."""
        if len(parts) <= 1:
            return Value(
                weighted_sum([*((1.0, shape) for shape in parts.values()), *constants]), next(iter(parts), None)
            )
        first = lines_of(next(iter(parts.values())))
        sign = -1.0 if first and first.slopes.sum() < 0 else 1.0
        values = []
        for base, shape in parts.items():
            start = Number(float(lines.value(0.0)) if (lines := lines_of(shape)) else 0.0)
            constants.append((1.0, start))
            is_ready = sign == 1 and not start.value
            values.append(Value(shape if is_ready else simplified(weighted_sum([(sign, shape), (-sign, start)])), base))
        whole = self._interned(frozenset(_key(values)), Additive(tuple(values)))
        return Value(weighted_sum([(sign, X), *constants]), whole.base)

    def _interned(self, key: Hashable, base: Base) -> Value:
        return Value(X, self._bases.setdefault(key, base))


def _composed(shape: Form, inner: Value) -> Value:
    return Value(substitute(shape, {X.name: inner.shape}), inner.base)


def _key(values: Sequence[Value]) -> tuple[Hashable, ...]:
    return tuple((fingerprint(value.shape), value.base) for value in values)
