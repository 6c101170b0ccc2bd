"""Data whose likelihood _program/likelihood.py gives. Argument k of a branch stands in a form as the name `str(k)`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyddbp._language.core import Call, Draw, Form, Ref, children, is_random, with_children
from pyddbp._language.evaluation import evaluate
from pyddbp._laws.family import Family
from pyddbp._program.likelihood import LogLikelihood, Reader, likelihood
from pyddbp._types import Array

_DRAWN = Ref("drawn")


class Component(NamedTuple):
    """One draw of a closed form, and the `formula` that takes its value to the data's scale, with all limits lifted.

    It stands for a family where cells must find a likelihood's peaks, and the edges of its support.
    """

    draw: Draw
    formula: Form

    @property
    def discrete(self) -> bool:
        return self.draw.family.discrete

    def ppf(self, level: float, *arguments: Any) -> Any:
        return self._scaled(self.draw.family.ppf(level, *self._parameters(arguments)), arguments)

    def support(self, *arguments: Any) -> list[Any]:
        return [self._scaled(end, arguments) for end in self.draw.family.support(*self._parameters(arguments))]

    def tail_index(self, *arguments: Any) -> tuple[Any, Any]:
        return self.draw.family.tail_index(*self._parameters(arguments))

    def _parameters(self, arguments: Sequence[Any]) -> list[Any]:
        return list(map(_reader(arguments), self.draw.parameters))

    def _scaled(self, value: Any, arguments: Sequence[Any]) -> Any:
        return evaluate(self.formula, lambda name: value if name == _DRAWN.name else arguments[int(name)])


class ClosedForm:
    """A law such as a censored draw. Only many data have one, so it is never bound to rows."""

    def __init__(self, form: Form) -> None:
        self.form, self.components = form, _components(form)


def _components(law: Form) -> list[Component]:
    if isinstance(law, Draw):
        return [Component(law, _DRAWN)]
    found = [component for part in children(law) for component in _components(part)]
    if not isinstance(law, Call) or law.operation in ("min", "max", "floor"):
        return found
    return [Component(draw, with_children(law, _in_place_of_draws(formula))) for draw, formula in found]


def _in_place_of_draws(formula: Form) -> Callable[[Form], Form]:
    return lambda part: formula if is_random(part) else part


def components_of(law: object) -> Sequence[Family | Component]:
    return law.components if isinstance(law, ClosedForm) else [law] if isinstance(law, Family) else []


def log_likelihood(law: Family | ClosedForm, x: Array, arguments: Sequence[Any]) -> LogLikelihood:
    """The values and the arguments broadcast together."""
    form = law.form if isinstance(law, ClosedForm) else Draw(law, tuple(Ref(str(k)) for k in range(len(arguments))))
    return likelihood(form, x, _reader(arguments))


def _reader(arguments: Sequence[Any]) -> Reader:
    return lambda form: np.asarray(evaluate(form, lambda name: arguments[int(name)]))[()]
