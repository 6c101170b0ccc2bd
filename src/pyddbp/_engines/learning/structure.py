"""Which unknowns are integrated out, and which are shared and must be searched."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from pyddbp._engines.learning.fit import Fit, FitFactor, Unknown
from pyddbp._errors import Unsuited
from pyddbp._language.core import Call, Draw, Form, Ref, names_in
from pyddbp._language.folding import apply, constant_value
from pyddbp._program.algebra import linear_parts, mentions, minus

#: Quadrature takes a dozen nodes to the power of the effects in a group. Normal effects cost only their number cubed.
_MOST_EFFECTS, _MOST_NORMAL_EFFECTS = 2, 4
#: With fewer groups, or so few unknowns in all, one rule over all of them is cheaper, and searches for every mode.
_FEWEST_GROUPS, _FEW_UNKNOWNS = 3, 3
#: One rule takes up to so many unknowns, if it must be scattered anyway and the effects are fixed ones.
_MOST_FIXED = 24
#: From this many parts with one unknown each, they are integrated side by side, as groups that share nothing.
_MANY_PARTS = 12
#: Even normal unknowns, which take one matrix factorization for each point of a rule, are too dear beyond this.
_MOST_SHARED = 200


class Group(NamedTuple):
    """Effects that are independent of all others given the shared unknowns, and the factors that name them."""

    effects: list[str]
    factors: list[FitFactor]


class Layer(NamedTuple):
    shared: list[str]
    #: Those that name no group's effect.
    factors: list[FitFactor]
    groups: list[Group]


class Structure(NamedTuple):
    """One part of a fit, independent of the others. The normal layer is linear and Gaussian given the outer one."""

    outer: Layer
    normal: Layer


def structures(fit: Fit, together: Sequence[list[str]] = ()) -> list[Structure]:
    """The last has no unknowns, and holds the factors that are constant. Some names may have to be kept `together`."""
    names = [factor.names() for factor in fit.factors]
    parts = _components(fit.unknowns, _neighbours([*names, *together], fit.unknowns))
    if len(lone := [part for part in parts if len(part) == 1]) >= _MANY_PARTS:
        parts = [[part[0] for part in lone], *(part for part in parts if len(part) > 1)]
    owner = {name: position for position, part in enumerate(parts) for name in part}
    factors: list[list[FitFactor]] = [[] for _ in range(len(parts) + 1)]
    for factor, own in zip(fit.factors, names, strict=True):
        factors[owner[own[0]] if own else -1].append(factor)
    return [_structure({name: fit.unknowns[name] for name in part}, own) for part, own in zip([*parts, []], factors)]  # noqa: B905


def residual(factor: FitFactor) -> tuple[Form, Form] | None:
    """The distance of a normal value from its mean, and its standard deviation."""
    law = factor.forms[0]
    if factor.kind != "at" or factor.power != 1 or not isinstance(law, Draw):
        return None
    if law.family.name == "Normal":
        return minus(factor.forms[1], law.parameters[0]), law.parameters[1]
    if law.family.name == "LogNormal" and isinstance(factor.forms[1], Ref):
        return minus(Call("log", (factor.forms[1],)), law.parameters[0]), law.parameters[1]
    if law.family.name == "LogNormal" and _is_positive(factor.forms[1]):
        return minus(apply("log", factor.forms[1]), law.parameters[0]), law.parameters[1]
    return None


def _is_positive(form: Form) -> bool:
    value = constant_value(form)
    return value is not None and bool(value > 0 if isinstance(value, float) else value.min() > 0)


def _structure(unknowns: Mapping[str, Unknown], factors: list[FitFactor]) -> Structure:
    options = []
    if normals := _linear_normals(unknowns, factors):
        linear = [factor for factor in factors if not normals.keys().isdisjoint(factor.names())]
        rest = {name: own for name, own in unknowns.items() if name not in normals}
        needed = {name for factor in linear for name in factor.names() if name in rest}
        others = [factor for factor in factors if normals.keys().isdisjoint(factor.names())]
        outer, normal = _outer_layer(rest, others, needed), _layer(normals, linear, (), _is_normal_group)
        options += [Structure(outer, normal)] if outer and normal else []
    if (not options or len(options[0].outer.shared) > _FEW_UNKNOWNS) and (outer := _outer_layer(unknowns, factors, ())):
        options.append(Structure(outer, Layer([], [], [])))
    if not options:
        raise Unsuited
    return min(options, key=lambda option: len(option.outer.shared))


def _linear_normals(unknowns: Mapping[str, Unknown], factors: list[FitFactor]) -> dict[str, Unknown]:
    """Unknowns that appear only in the means of normal factors, and there linearly."""
    found = {
        name: own for name, own in unknowns.items() if isinstance(own.prior, Draw) and own.prior.family.name == "Normal"
    }
    distances: list[Form] = []
    for factor in factors if found else ():
        parts = residual(factor)
        for name in names_in(parts[1]) if parts else factor.names():
            found.pop(name, None)
        distances += parts[:1] if parts else ()
    for distance in distances:
        if mentions(distance, found) and not linear_parts(distance, found):
            kept: list[str] = []
            for name in [name for name in dict.fromkeys(names_in(distance)) if name in found]:
                if linear_parts(distance, [*kept, name]):
                    kept.append(name)
                else:
                    del found[name]
    return found


def _outer_layer(unknowns: Mapping[str, Unknown], factors: list[FitFactor], needed: Collection[str]) -> Layer | None:
    layer = _layer(unknowns, factors, needed, _is_group)
    if not layer or any(own.length for own in unknowns.values()):
        return layer
    has_count = any(unknowns[name].is_discrete and unknowns[name].domain.values is None for name in layer.shared)
    is_small = len(layer.groups) < _FEWEST_GROUPS or len(unknowns) <= _FEW_UNKNOWNS
    # Effects with priors of their own make no funnel, and quadrature would cost more than the axes that it saves.
    priors = [unknowns[name].prior for group in layer.groups for name in group.effects]
    is_fixed = all(isinstance(own, Draw) and not own.family.discrete and not names_in(own) for own in priors)
    is_small |= is_fixed and len(layer.shared) > _FEW_UNKNOWNS and len(unknowns) <= _MOST_FIXED
    return Layer(list(unknowns), factors, []) if is_small and not has_count else layer


def _is_group(effects: Sequence[Unknown]) -> bool:
    if any(own.is_discrete for own in effects):
        return len(effects) == 1 and effects[0].domain.values is not None
    return len(effects) <= _MOST_EFFECTS and len({own.length for own in effects}) == 1


def _is_normal_group(effects: Sequence[Unknown]) -> bool:
    return len(effects) <= _MOST_NORMAL_EFFECTS and len({own.length for own in effects}) == 1


def _layer(
    unknowns: Mapping[str, Unknown],
    factors: list[FitFactor],
    needed: Collection[str],
    is_group: Callable[[Sequence[Unknown]], bool],
) -> Layer | None:
    """Share the best connected unknowns, one by one, until what is left falls into groups. No list can be shared."""
    names = [[name for name in factor.names() if name in unknowns] for factor in factors]
    neighbours, shared = _neighbours(names, unknowns), set(needed)
    if any(unknowns[name].length for name in shared):
        return None

    def rank(name: str) -> tuple[bool, int]:
        return any(unknowns[other].length for other in neighbours[name]), len(neighbours[name] - shared)

    groups, pending = [], _components([name for name in unknowns if name not in shared], neighbours)
    for part in pending:
        if is_group([unknowns[name] for name in part]):
            groups.append(Group(part, []))
        elif (single := [name for name in part if not unknowns[name].length]) and len(shared) < _MOST_SHARED:
            shared.add(max(single, key=rank))
            pending += _components([name for name in part if name not in shared], neighbours)
        else:
            return None
    layer = Layer([name for name in unknowns if name in shared], [], groups)
    group_of = {name: group for group in groups for name in group.effects}
    for factor, own in zip(factors, names, strict=True):
        next((group_of[name].factors for name in own if name in group_of), layer.factors).append(factor)
    return layer


def _neighbours(names: Iterable[list[str]], among: Collection[str]) -> dict[str, set[str]]:
    found: dict[str, set[str]] = defaultdict(set)
    for together in names:
        for name in together:
            found[name].update(other for other in together if other != name and other in among)
    return found


def _components(names: Collection[str], neighbours: Mapping[str, set[str]]) -> list[list[str]]:
    """The connected parts, each in the order of `names`."""
    order, parts = {name: position for position, name in enumerate(names)}, []
    left = set(names)
    for first in names:
        if first in left:
            left.remove(first)
            part = [first]
            for name in part:
                part += (fresh := neighbours[name] & left)
                left -= fresh
            parts.append(sorted(part, key=order.__getitem__))
    return parts
