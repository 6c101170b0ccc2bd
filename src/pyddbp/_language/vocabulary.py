"""Everything that the text of an expression can call. Nothing else is within its reach."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from pyddbp._errors import ModelError
from pyddbp._language import continuous, counts, functions, special
from pyddbp._language.aggregates import Compound, Largest
from pyddbp._language.choices import Mixture, switch, where
from pyddbp._language.distributions import Empirical, Truncated
from pyddbp._language.expression import Node
from pyddbp._language.foreign import Smoothed
from pyddbp._language.joint import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    MultivariateNormal,
    StudentTCopula,
)
from pyddbp._language.lists import Claims
from pyddbp._language.printing import suggest
from pyddbp._language.scipy_bridge import from_scipy_name
from pyddbp._language.tables import Categorical, Table
from pyddbp._laws.families import FAMILIES

Vocabulary: TypeAlias = Mapping[str, Callable[..., Any]]


def _no_folder(*arguments: Any, **keywords: Any) -> None:
    raise ModelError(
        "column and matrix read from a model file's folder, and this model has no file. "
        "In Python, pass an array, a list or a pandas object."
    )


_BY_OWN_NAME: tuple[Callable[..., Any], ...] = (
    *(Categorical, Table, Mixture, Truncated, Empirical, Compound, Largest, Claims),
    *(MultivariateNormal, GaussianCopula, StudentTCopula, ClaytonCopula, GumbelCopula, FrankCopula),
    *(special.expit, special.logit, special.sin, special.cos, special.interp, special.cdf, special.ppf),
    *(functions.exp, functions.log, functions.log1p, functions.sqrt, functions.abs, functions.floor),
    *(functions.min, functions.max, functions.sum, functions.layer, where, switch),
)

DISTRIBUTIONS: Vocabulary = {
    name: getattr(counts if family.discrete else continuous, name) for name, family in FAMILIES.items()
}
VOCABULARY: Vocabulary = {
    **DISTRIBUTIONS,
    **{function.__name__: function for function in _BY_OWN_NAME},
    "node": Node,
    "scipy": from_scipy_name,
    "marginal": Smoothed,
    "column": _no_folder,
    "matrix": _no_folder,
}
#: Spreadsheet functions whose spelling gives no clue to ours.
_EQUIVALENTS = {
    "if": "where(test, a, b)",
    "ln": "log(x)",
    "power": "x ** y",
    "round": "floor(x + 0.5)",
    "ceil": "-floor(-x)",
    "ceiling": "-floor(-x)",
}


def look_up(name: str, vocabulary: Vocabulary) -> Callable[..., Any]:
    if name not in vocabulary:
        hint = _EQUIVALENTS.get(name.lower())
        advice = f"Write {hint}." if hint else suggest(name, vocabulary, "choices")
        raise ModelError(f"there is no distribution or function {name[:70]!r}. {advice}")
    return vocabulary[name]


def call(name: str, function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
    try:
        return function(*arguments, **keywords)
    except ModelError:
        raise
    except TypeError:
        signature = inspect.signature(function)
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as mismatch:
            plain = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
            raise ModelError(f"{name} is called wrongly: {mismatch}. Write {name}{inspect.Signature(plain)}.") from None
        raise
