"""The nodes whose posterior can be read straight off weighted rows of the shared unknowns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyddbp._engines.learning.effects import Effects
from pyddbp._engines.learning.fit import HIDDEN, Unknown
from pyddbp._engines.learning.formulas import formula_of
from pyddbp._engines.learning.linear import LinearNormals
from pyddbp._engines.learning.pieces import Laws, Piece, WeightedLines, WeightedPoints, lines_along_slope
from pyddbp._engines.learning.posterior import MOST_AXES, Posterior, WeightedRows
from pyddbp._language import core
from pyddbp._language.core import Call, Draw, Form, Number, Ref, Switch
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.family import Family
from pyddbp._laws.functions import has_kinks
from pyddbp._laws.quadrature import log_sum
from pyddbp._program.algebra import Linear, linear_parts, mentions
from pyddbp._program.domain import TRUTHS, Domain
from pyddbp._program.rewriting import fingerprint
from pyddbp._rounding import distinct
from pyddbp._types import Array

#: Numbers that a reading may hold for its rows at one time.
_MOST_NUMBERS = 1 << 21
#: The reach of a line through a normal, in standard deviations, and the first step along it.
_NORMAL_REACH, _NORMAL_STEP = 9.0, 0.6
#: An effect's own posterior needs its tails, which its integral does not: lines go further by this much at each level.
_FURTHER = 1.0
#: Twice the gaps that a change point may have.
_MOST_BREAKS = 1024
#: Laws within so many standard deviations are merged at the first level. The error is of the fourth order.
_NEARNESS = 0.15
_LINE = f"{HIDDEN}line"


class OutOfRange(Exception):
    """A node has no value at some rows that have weight."""


class NodeReader(ABC):
    labels: tuple[str, ...] | None = None
    #: Places where the density may jump.
    breaks = np.zeros(0)
    #: The most rows to take at once.
    most_rows = _MOST_NUMBERS

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    @abstractmethod
    def piece(self, rows: WeightedRows) -> Piece: ...


class Direct(NodeReader):
    """A formula in the shared unknowns."""

    def __init__(self, form: Form, domain: Domain) -> None:
        super().__init__(domain)
        self.formula = formula_of(form)

    def piece(self, rows: WeightedRows) -> Piece:
        values = _checked(self.formula(rows.values), rows.weights)
        if len(rows.shape) < 2 or self.domain.step or self.domain.values is not None:
            return WeightedPoints(values, rows.weights)
        return lines_along_slope(values.reshape(rows.shape), rows.weights.reshape(rows.shape), len(rows.shape) - 1)


class OfLaw(NodeReader):
    """A draw whose parameters are formulas in the shared unknowns."""

    def __init__(self, draw: Draw, domain: Domain, cases: Mapping[str, Array]) -> None:
        super().__init__(domain)
        self._family, self._parameters = draw.family, [formula_of(part) for part in draw.parameters]
        self.breaks = _ends(draw, cases)

    def piece(self, rows: WeightedRows) -> Piece:
        return _laws(self._family, [own(rows.values) for own in self._parameters], rows)


class OfNormal(NodeReader):
    """A function of the shared unknowns and of one sum of normals: those integrated out, and fresh ones."""

    def __init__(self, parts: Linear, outer: Form, linear: LinearNormals | None, domain: Domain) -> None:
        super().__init__(domain)
        self._parts, self._linear = {name: formula_of(form) for name, form in parts.items()}, linear
        self._outer, self._formula = outer, formula_of(outer)
        self.most_rows = _MOST_NUMBERS // max(linear.entries if linear else 1, 64)

    def piece(self, rows: WeightedRows) -> Piece:
        weights = {name: formula(rows.values) for name, formula in self._parts.items() if name}
        mean, loadings = self._parts[None](rows.values) if None in self._parts else 0.0, weights
        if linear := self._linear:
            if linear not in rows.known:
                rows.known[linear] = linear.solve(rows.values, len(rows.weights))
            shift, loadings = linear.loadings(rows.known[linear], weights)
            mean, loadings = mean + shift, weights | loadings
        sd = np.sqrt(sum(map(np.square, loadings.values())))
        match self._outer:
            case Ref():
                return _laws(FAMILIES["Normal"], [mean, sd], rows)
            case Call("exp", (Ref(),)):
                return _laws(FAMILIES["LogNormal"], [mean, sd], rows)
        step = _NORMAL_STEP / 1.5**rows.level
        scores = np.arange(-_NORMAL_REACH, _NORMAL_REACH, step)[:, None] + step / 3
        shares = np.exp(-0.5 * scores**2) * (step / np.sqrt(2 * np.pi)) * rows.weights
        return WeightedLines(_checked(self._formula({**rows.values, _LINE: mean + sd * scores}), shares), shares)


class OfEffect(NodeReader):
    """A formula in the shared unknowns and the effects of one group."""

    def __init__(self, form: Form, effects: Effects, group: int, domain: Domain) -> None:
        super().__init__(domain)
        self._formula, self._effects, self._group = formula_of(form), effects, group
        nodes = len(effects.points) if effects.points is not None else 48 ** len(effects.rule)
        self.most_rows = max(4, _MOST_NUMBERS // (nodes * effects.plate.size))

    def piece(self, rows: WeightedRows) -> Piece:
        effects = self._effects
        if effects not in rows.known:
            rows.known[effects] = conditional(effects, rows)
        shares, values, shape = rows.known[effects]
        names = zip(effects.plate.members[self._group], effects.plate.effects, strict=True)
        own = {name: values[first][:, self._group] for name, first in names}
        weights = shares[:, self._group] * rows.weights
        found = _checked(self._formula({**rows.values, **own}), weights)
        if effects.points is not None:
            return WeightedPoints(found.ravel(), weights.ravel())
        return lines_along_slope(found.reshape(*shape, -1), weights.reshape(*shape, -1), len(shape))


def conditional(effects: Effects, rows: WeightedRows) -> tuple[Array, Mapping[str, Array], list[int]]:
    """Each node's share of its group at each row, the values there, and the shape of the nodes."""
    further, finer = _FURTHER * (1 + rows.level), 1.4 ** (rows.level + (len(effects.rule) == 1))
    rule = [np.arange(own[0] - further, own[-1] + further, (own[1] - own[0]) / finer) for own in effects.rule]
    logs, values = effects.on_rule(rows.values, len(rows.weights), rule)
    return np.exp(logs - log_sum(logs).clip(-1e300)), values, list(map(len, rule))


def reading_of(form: Form, posterior: Posterior, unknowns: Mapping[str, Unknown], domain: Domain) -> NodeReader | None:
    """Names that are not unknowns stand for fresh standard normals."""
    names = set(core.names_in(form))
    is_shared = names <= posterior.shared.keys()
    if isinstance(form, Draw) and is_shared and not any(map(core.is_random, form.parameters)):
        # Scattered points are many, and each would cost a cdf at every edge. Lines give one parameter's marginal.
        if len(posterior.coordinates) > MOST_AXES and sum(map(bool, map(core.names_in, form.parameters))) == 1:
            return None
        return OfLaw(form, domain if form.family.discrete else _continuous(domain), posterior.cases)
    if core.is_random(form):
        return None
    is_discrete = all(name in unknowns and unknowns[name].is_discrete for name in names)
    if names <= posterior.cases.keys():
        values = np.ravel(formula_of(form)(posterior.cases)).astype(float)
        return Direct(form, domain._replace(values=distinct(values[np.isfinite(values)])[0]))
    if is_discrete and not domain.step and domain.values is None:
        return None
    if not is_discrete and not _has_density(form, lambda name: name not in unknowns or not unknowns[name].is_discrete):
        return None
    domain = domain if is_discrete else _continuous(domain)
    if is_shared:
        found = Direct(form, domain)
        found.breaks = _ends(unknowns[form.name].prior if isinstance(form, Ref) else form, posterior.cases)
        return found
    inner = names - posterior.shared.keys()
    if all(name not in unknowns or (posterior.linear and name in posterior.linear.names) for name in inner):
        sums: dict[object, Linear] = {}
        outer = _around_sums(form, inner, sums)
        return OfNormal(sums.popitem()[1], outer, posterior.linear, domain) if len(sums) == 1 else None
    for effects in posterior.effects:
        for group, members in enumerate(effects.plate.members):
            if inner.issubset(members):
                return OfEffect(form, effects, group, domain)
    return None


def _ends(law: Form, cases: Mapping[str, Array]) -> Array:
    """The ends of a continuous draw's range in each case, if the cases alone decide them."""
    if not isinstance(law, Draw) or law.family.discrete or not set() < set(core.names_in(law)) <= cases.keys():
        return np.zeros(0)
    ends = law.family.support(*(formula_of(own)(cases) for own in law.parameters))
    return np.unique(np.concatenate([np.ravel(own) for own in ends]))[:_MOST_BREAKS]


def _around_sums(form: Form, names: set[str], sums: dict[object, Linear]) -> Form:
    """The form with one name for all its greatest parts that are linear in these names."""
    if not mentions(form, names):
        return form
    if parts := linear_parts(form, names):
        sums[fingerprint(form)] = parts
        return Ref(_LINE)
    return core.with_children(form, lambda part: _around_sums(part, names, sums))


def _has_density(form: Form, is_continuous: Callable[[str], bool]) -> bool:
    """Whether a formula is sure to have no point mass, unless its terms cancel."""

    def has(part: Form) -> bool:
        return _has_density(part, is_continuous)

    match form:
        case Ref(name):
            return is_continuous(name)
        case Call("add", parts):
            return any(map(has, parts))
        case Call("min" | "max", parts) | Call("where", (_, *parts)) | Switch(branches=parts):
            return all(map(has, parts))
        case Call(operation, parts) if operation not in TRUTHS and operation != "floor" and not has_kinks(operation):
            return all(has(part) or (isinstance(part, Number) and part.value != 0) for part in parts)
    return False


def _continuous(domain: Domain) -> Domain:
    return domain._replace(step=0.0, values=None)


def _laws(family: Family, parameters: list[Any], rows: WeightedRows) -> Laws:
    *parameters, weights = np.broadcast_arrays(*parameters, rows.weights)
    is_valid = family.valid(*parameters)
    _checked(np.where(is_valid, 0.0, np.nan), weights)
    return Laws(family, [own[is_valid] for own in parameters], weights[is_valid]).merged(_NEARNESS / 1.5**rows.level)


def _checked(values: Any, weights: Array) -> Array:
    """Far out, a value may overflow where there is next to no weight."""
    values = np.broadcast_to(values, weights.shape)
    is_lost = np.isnan(values)
    if not is_lost.any():
        return values
    if weights[is_lost].sum() > 1e-12 * weights.sum():
        raise OutOfRange
    return np.where(is_lost, values.flat[weights.argmax()], values)
