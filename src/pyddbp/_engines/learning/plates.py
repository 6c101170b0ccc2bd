"""Groups of one shape, stacked so that an array operation serves them all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyddbp._engines.learning.fit import FitFactor, Unknown
from pyddbp._engines.learning.structure import Group
from pyddbp._language import core
from pyddbp._language.core import Call, Form, Ref
from pyddbp._language.folding import constant_form
from pyddbp._program.algebra import mentions, of_records, outline, split_constant, stack
from pyddbp._program.rewriting import ONE
from pyddbp._types import Array

#: More groups than this would leave too few points in an array that fits the cache.
_MOST_GROUPS = 128
#: With more kinds of factors than this, NumPy's calls cost more than products with zeros would.
_MANY_KINDS = 20


class Stacked(NamedTuple):
    factor: FitFactor
    #: The group of each record, in rising order.
    owners: Array


class Plate(NamedTuple):
    """The forms name the first group's effects, which stand for those of each record's own group."""

    effects: dict[str, Unknown]
    size: int
    factors: list[Stacked]
    #: The names of each group's effects. The entries of a list have none.
    members: list[list[str]]


def stack_factors(groups: Sequence[Group], lengths: Sequence[int]) -> list[Stacked]:
    alike: dict[object, list[Stacked]] = defaultdict(list)
    start = 0
    for group, length in zip(groups, lengths, strict=True):
        for factor in group.factors:
            owners = np.arange(start, start + length) if length else np.full(factor.records, start)
            alike[_outline(factor, group.effects)].append(Stacked(factor, owners))
        start += length or 1
    return [_merged(parts) for parts in alike.values()]


def stack_shared(factors: list[FitFactor]) -> list[Stacked]:
    """Factors that name no effect. Records that are nodes, each with a few coefficients, become one regression."""
    plain = stack_factors(whole := [Group([], factors)], [0])
    return min(plain, stack_factors(_padded(whole), [0]), key=len) if len(plain) > _MANY_KINDS else plain


def plates_of(groups: Sequence[Group], unknowns: Mapping[str, Unknown]) -> Iterator[Plate]:
    kinds = _by_kind(groups, unknowns)
    if len(kinds) > 1:
        kinds = min(kinds, _by_kind(_padded(groups), unknowns), key=len)
    for same in kinds:
        if length := unknowns[same[0].effects[0]].length:
            whole = Plate({name: unknowns[name] for name in same[0].effects}, length, stack_factors(same, [length]), [])
            yield from (_part(whole, start) for start in range(0, length, _MOST_GROUPS))
        else:
            yield from (
                _plate(same[start : start + _MOST_GROUPS], unknowns) for start in range(0, len(same), _MOST_GROUPS)
            )


def _by_kind(groups: Sequence[Group], unknowns: Mapping[str, Unknown]) -> list[list[Group]]:
    alike: dict[object, list[Group]] = defaultdict(list)
    for group in groups:
        own = [unknowns[name] for name in group.effects]
        priors = tuple((outline(part.prior, group.effects), *_kind(part)) for part in own)
        factors = frozenset(_outline(factor, group.effects) for factor in group.factors)
        alike[group.effects[0] if own[0].length else (priors, factors)].append(group)
    return list(alike.values())


def _padded(groups: Sequence[Group]) -> list[Group]:
    """Give every sum, around an effect if there are any, the same shared coefficients. A record may leave some out."""
    names: dict[str, None] = {}

    def padded(form: Form, effects: list[str]) -> Form:
        form = core.with_children(form, partial(padded, effects=effects))
        if not isinstance(form, Call) or form.operation != "add" or (effects and not mentions(form, effects)):
            return form
        constants: dict[str | None, Any] = defaultdict(float)
        rest = []
        for term in form.arguments:
            constant, part = split_constant(term)
            if part is ONE or (isinstance(part, Ref) and part.name not in effects):
                constants[getattr(part, "name", None)] += constant
            else:
                rest.append(Call("mul", (constant_form(constant), part)))
        names.update(dict.fromkeys(filter(None, constants)))
        products = (Call("mul", (constant_form(constants[name]), Ref(name))) for name in names)
        return Call("add", (*rest, *products, constant_form(constants[None])))

    # The first pass finds the names.
    for _ in range(2):
        found = [
            Group(own, [factor.changed(partial(padded, effects=own)) for factor in factors]) for own, factors in groups
        ]
    return found


def _plate(groups: Sequence[Group], unknowns: Mapping[str, Unknown]) -> Plate:
    members, effects = [group.effects for group in groups], {}
    for names in zip(*members, strict=True):
        prior = stack([unknowns[name].prior for name in names], [1] * len(names))
        effects[names[0]] = unknowns[names[0]]._replace(prior=prior)
    return Plate(effects, len(groups), stack_factors(groups, [0] * len(groups)), members)


def _part(plate: Plate, start: int) -> Plate:
    """Some entries of a list."""
    size = min(_MOST_GROUPS, plate.size - start)
    entries, factors = slice(start, start + size), []
    for factor, owners in plate.factors:
        records = slice(*owners.searchsorted([start, start + size]))
        part = factor.changed(partial(of_records, records=records))._replace(records=len(owners[records]))
        factors.append(Stacked(part, owners[records] - start))
    effects = {name: own._replace(prior=of_records(own.prior, entries)) for name, own in plate.effects.items()}
    return Plate(effects, size, factors, [])


def _kind(unknown: Unknown) -> tuple[object, ...]:
    domain = unknown.domain
    return domain.low, domain.high, domain.values is None or domain.values.tobytes()


def _outline(factor: FitFactor, effects: Sequence[str]) -> object:
    return factor.kind, factor.power, *(outline(form, effects) for form in factor.forms)


def _merged(parts: list[Stacked]) -> Stacked:
    if len(parts) == 1:
        return parts[0]
    sizes, owners = [part.factor.records for part in parts], np.concatenate([part.owners for part in parts])
    forms = tuple(stack(alike, sizes) for alike in zip(*(part.factor.forms for part in parts), strict=True))
    factor = parts[0].factor._replace(forms=forms, records=len(owners))
    if (owners[1:] < owners[:-1]).any():
        order = owners.argsort(kind="stable")
        factor, owners = factor.changed(partial(of_records, records=order)), owners[order]
    return Stacked(factor, owners)
