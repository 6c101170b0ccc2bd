"""Building core forms, with whatever is constant worked out at once."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.core import OPERATIONS, Call, Covariate, Form, Mix, Number, Switch
from pyddbp._language.printing import brief, spell
from pyddbp._rounding import settle

_SYMBOLS = {"add": "+", "mul": "*", "div": "/", "pow": "**"}
# Longer products are built as balanced trees, since the engines recurse into forms.
_LONGEST_FOLD = 8
_CONSTANTS = frozenset({Number, Covariate})


def constant_value(form: Form) -> Any:
    """A number's float, a covariate's array, or None."""
    return form.value if isinstance(form, Number) else form.values if isinstance(form, Covariate) else None


def constant_form(value: Any) -> Form:
    return Covariate(value) if isinstance(value, np.ndarray) and value.ndim else Number(float(value))


def constant_choices(form: Form) -> Iterator[Any]:
    """The constants that a form is, or picks among."""
    match form:
        case Number() | Covariate():
            yield constant_value(form)
        case Switch(branches=options) | Mix(components=options) | Call("where", (_, *options)):
            for option in options:
                yield from constant_choices(option)


def apply(operation: str, *arguments: Form) -> Form:
    if _CONSTANTS.issuperset(map(type, arguments)):
        return _evaluate(operation, [constant_value(argument) for argument in arguments])
    match operation, arguments:
        case "div", (_, Number(0)):
            raise ModelError("it divides by 0. Change the divisor.")
        case ("mul", (Number(1), other)) | ("mul" | "div" | "pow", (other, Number(1))):
            return other
        case "neg", (Call("neg", (other,)),):
            return other
        case "neg", (Call("add", terms),):
            return add([apply("neg", term) for term in terms])
        case "where", (Number(test), yes, no):
            return yes if test else no
    return Call(operation, arguments)


def add(forms: Sequence[Form]) -> Form:
    """One flat sum, with its numbers gathered at the end."""
    terms: list[Form] = []
    numbers: list[float] = []
    for form in forms:
        for term in form.arguments if isinstance(form, Call) and form.operation == "add" else (form,):
            if isinstance(term, Number):
                numbers.append(term.value)
            else:
                terms.append(term)
    offset = float(settle(sum(numbers), max(map(abs, numbers)))) if len(numbers) > 1 else sum(numbers, 0.0)
    if not math.isfinite(offset):
        raise ModelError("its numbers add up to more than a float can hold. Use larger units.")
    if offset or not terms:
        terms.append(Number(offset))
    return terms[0] if len(terms) == 1 else apply("add", *terms)


def combine(operation: str, forms: Sequence[Form]) -> Form:
    """Join forms with an associative operation."""
    if operation == "add":
        return add(forms)
    if len(forms) <= _LONGEST_FOLD:
        return reduce(lambda left, right: apply(operation, left, right), forms)
    half = len(forms) // 2
    return apply(operation, combine(operation, forms[:half]), combine(operation, forms[half:]))


def _evaluate(operation: str, values: list[Any]) -> Form:
    with np.errstate(all="ignore"):
        result = OPERATIONS[operation](*values)
    if np.isfinite(result).all():
        return constant_form(result)
    parts = [brief(value) for value in values]
    text = f" {_SYMBOLS[operation]} ".join(parts) if operation in _SYMBOLS else f"{operation}({', '.join(parts)})"
    worst = np.extract(~np.isfinite(result), result)[0]
    raise ModelError(f"{text} gives {spell(worst)}, which is not a finite number. Change the constants.")
