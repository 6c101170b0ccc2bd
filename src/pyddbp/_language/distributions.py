"""The base of the named distributions, and the distributions that are built from data or from others."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Protocol, SupportsFloat, TypeAlias, TypeVar

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.arguments import parts_of
from pyddbp._language.core import Call, Cut, Draw, Form, Number, draws_afresh, is_random
from pyddbp._language.expression import Expression
from pyddbp._language.folding import constant_form, constant_value
from pyddbp._language.printing import brief, spell
from pyddbp._language.scope import Scope
from pyddbp._laws.families import FAMILIES, EmpiricalFamily, TruncatedFamily
from pyddbp._laws.families.base import NamedFamily, Spelling
from pyddbp._laws.families.respelled import RespelledFamily
from pyddbp._laws.family import Family
from pyddbp._types import Values


class _ForeignDistribution(Protocol):
    """One of SciPy's, or a `Marginal`."""

    def support(self) -> Any: ...


Parameter: TypeAlias = Expression | SupportsFloat | Values | _ForeignDistribution
_Class = TypeVar("_Class", bound="type[Distribution]")


class SignatureError(ModelError, TypeError):
    """A distribution was called with the wrong arguments, which Python's own functions report as a TypeError."""


class Distribution(Expression):
    """A fresh draw from a named family. Any parameter may be an expression."""

    __slots__ = ()
    _family: ClassVar[NamedFamily]
    __signature__: ClassVar[inspect.Signature]

    def __init__(self, /, *arguments: Any, **keywords: Any) -> None:
        family = self._family
        given = dict(zip(family.parameter_names, arguments, strict=False)) | keywords
        if len(given) == len(arguments) + len(keywords) and not (arguments and family.keyword_only):
            given = {name: value for name, value in given.items() if value is not None}
            present = given.keys() | family.defaults.keys()
            ways: tuple[Any, ...] = (family, *family.spellings)
            for way in ways:
                if way.domains.keys() == present:
                    self._store(family.name, (), {name: given[name] for name in way.domains if name in given})
                    return
        call = ", ".join([*(["..."] * len(arguments)), *(f"{name}=..." for name in keywords)])
        raise SignatureError(f"{family.name}({call}) has the wrong parameters. Write {_usage(family)}.")

    def _resolve(self, scope: Scope) -> Form:
        family = self._family
        given = {**family.defaults, **self._keywords}
        spelling = None
        if family.domains.keys() != given.keys():
            spelling = next(way for way in family.spellings if way.domains.keys() == given.keys())
        way = spelling or family
        forms = [
            scope.parameter(given[name], domain, f"{name} of {family.name}") for name, domain in way.domains.items()
        ]
        draw = _respell(family, spelling, forms, scope) if spelling else Draw(family, tuple(forms))
        if (spelling and not _may_be_valid(draw.family, draw.parameters)) or (
            family.relation and not _may_be_ordered(family, forms)
        ):
            raise ModelError(f"{brief(self)} needs {way.relation or 'parameters of a more ordinary size'}.")
        return draw if family.cap == np.inf else Call("min", (draw, Number(family.cap)))


class _Resolved(Expression):
    """A form that is already checked, so that a spelling's formulas can be applied to it."""

    __slots__ = ("form",)

    def __init__(self, form: Form) -> None:
        self._store("parameter")
        self.form = form

    def _resolve(self, scope: Scope) -> Form:
        return self.form


def _respell(family: NamedFamily, spelling: Spelling, forms: Sequence[Form], scope: Scope) -> Draw:
    values = [constant_value(form) for form in forms]
    if all(value is not None for value in values):
        with np.errstate(all="ignore"):
            return Draw(family, tuple(map(constant_form, spelling.convert(*map(np.asarray, values)))))
    given = [_Resolved(form) for form in forms]
    converted = spelling.convert(*given)
    parts = list(parts_of(converted))
    if any(is_random(item.form) and sum(part is item for part in parts) > 1 for item in given):
        return Draw(RespelledFamily(family, spelling), tuple(forms))
    return Draw(family, tuple(map(scope.number, converted)))


def _may_be_valid(family: Family, forms: Sequence[Form]) -> bool:
    values = [constant_value(form) for form in forms]
    return any(value is None for value in values) or not np.count_nonzero(~family.valid(*values))


def _may_be_ordered(family: NamedFamily, forms: Sequence[Form]) -> bool:
    """For the families with a relation, which is that their places rise from low to high."""
    places = (form for name, form in zip(family.domains, forms, strict=True) if name in ("low", "mode", "high"))
    numbers = [form.value for form in places if isinstance(form, Number)]
    return numbers == sorted(numbers) and _may_be_valid(family, forms)


def _usage(family: NamedFamily) -> str:
    mark = "=..." if family.keyword_only else ""
    own = [
        f"{name}={spell(family.defaults[name])}" if name in family.defaults else name + mark for name in family.domains
    ]
    ways = [own, *([f"{name}=..." for name in way.domains] for way in family.spellings)]
    return " or ".join(f"{family.name}({', '.join(way)})" for way in ways)


def _signature(family: NamedFamily) -> inspect.Signature:
    """One signature that holds all of a family's spellings."""
    parameter = partial(inspect.Parameter, annotation="Parameter")
    kind = inspect.Parameter.KEYWORD_ONLY if family.keyword_only else inspect.Parameter.POSITIONAL_OR_KEYWORD
    unset = None if family.spellings else inspect.Parameter.empty
    others = dict.fromkeys(name for way in family.spellings for name in way.domains if name not in family.domains)
    return inspect.Signature(
        [parameter(name, kind, default=family.defaults.get(name, unset)) for name in family.domains]
        + [parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in others]
    )


def of_family(cls: _Class) -> _Class:
    """Tie a public class to the family of its name."""
    cls._family = FAMILIES[cls.__name__]
    cls.__module__, cls.__signature__ = "pyddbp", _signature(cls._family)
    cls.__doc__ = f"{_usage(cls._family)}\n\n{cls.__doc__}"
    return cls


class Empirical(Expression):
    """One of `values`, picked with equal chances or in proportion to `weights`."""

    __slots__ = ()

    def __init__(self, values: Any, weights: Any = None) -> None:
        self._store("Empirical", (values,), {} if weights is None else {"weights": weights})

    def _resolve(self, scope: Scope) -> Form:
        values = scope.column(self._arguments[0], "the values of Empirical")
        if not self._keywords:
            return Draw(EmpiricalFamily(values), ())
        weights = scope.column(self._keywords["weights"], "the weights of Empirical")
        if weights.size != values.size:
            raise ModelError(f"Empirical has {values.size} values but {weights.size} weights. Give one for each.")
        if weights.min() < 0 or weights.max() == 0:
            raise ModelError(
                f"the weights of Empirical must be 0 or more, and not all 0, but one is {weights.min():g}."
            )
        # Scaling by a power of two is exact, and keeps the sum from overflowing.
        return Draw(EmpiricalFamily(values, np.ldexp(weights, -np.frexp(weights.max())[1])), ())


class Truncated(Expression):
    """A distribution, given that low <= x <= high. To cap values instead of excluding them, use min, max or layer."""

    __slots__ = ()

    def __init__(self, distribution: Any, low: Any = None, high: Any = None) -> None:
        bounds = {"low": low, "high": high}
        self._store("Truncated", (distribution,), {name: bound for name, bound in bounds.items() if bound is not None})

    def _resolve(self, scope: Scope) -> Form:
        inner = scope.number(self._arguments[0])
        low, high = scope.bound(self._keywords.get("low", -np.inf)), scope.bound(self._keywords.get("high", np.inf))
        if not draws_afresh(inner):
            raise ModelError(
                f"Truncated needs a distribution to draw again, but {brief(self._arguments[0])} draws nothing. "
                "To bound a node, use min and max, or give the bounds as evidence."
            )
        if isinstance(low, Number) and isinstance(high, Number) and low.value > high.value:
            raise ModelError(f"Truncated needs low <= high, not low={spell(low.value)} and high={spell(high.value)}.")
        # A random parameter is drawn again with the rest, which a truncated family would not do.
        if not isinstance(inner, Draw) or any(map(is_random, inner.parameters)):
            return Cut(inner, low, high)
        draw = Draw(TruncatedFamily(inner.family), (*inner.parameters, low, high))
        if not _may_be_valid(draw.family, draw.parameters):
            raise ModelError(f"{brief(self)} has no probability between its bounds. Widen them.")
        return draw
