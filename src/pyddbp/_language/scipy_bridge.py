"""Frozen `scipy.stats` distributions as part of an expression. SciPy's own module loads only when one is used."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.core import Draw, Form, Number
from pyddbp._language.folding import add
from pyddbp._language.printing import brief, received, spell_call, suggest
from pyddbp._laws.families import EmpiricalFamily
from pyddbp._laws.families.frozen import FrozenFamily
from pyddbp._records import record


@record
class Frozen:
    """`key` is the distribution's name in scipy.stats, or None for one that a user made."""

    generator: Any
    key: str | None
    shapes: dict[str, float]
    loc: float
    scale: float

    def __str__(self) -> str:
        if self._is_table():
            return spell_call("Empirical", (self.generator.xk + self.loc,), {"weights": self.generator.pk})
        if self.key is None:
            # This does not parse, so a model that holds it cannot be saved. The id keeps two of them unequal.
            return f"<{type(self.generator).__name__} {id(self.generator):#x} {self._parameters()}>"
        return spell_call("scipy", (self.key,), self._parameters())

    def can_be_written(self) -> bool:
        return self.key is not None or self._is_table()

    def resolve(self) -> Form:
        if self._is_table():
            return Draw(EmpiricalFamily(self.generator.xk + self.loc, self.generator.pk), ())
        parameters = self._parameters()
        # A discrete family lives on the integers, so a fractional shift is added outside it.
        shift = parameters.pop("loc") if hasattr(self.generator, "pmf") and self.loc % 1 else 0.0
        with np.errstate(all="ignore"):
            frozen = self.generator(**parameters)
            if not np.less_equal(*frozen.support()):
                raise ModelError(f"SciPy does not accept the parameters of {brief(self)}. See its documentation.")
            return add([Draw(FrozenFamily(frozen, self.key, tuple(self.shapes.values())), ()), Number(shift)])

    def _is_table(self) -> bool:
        return hasattr(self.generator, "xk") and hasattr(self.generator, "pk")

    def _parameters(self) -> dict[str, float]:
        moved = {"loc": self.loc} if self.loc else {}
        return self.shapes | moved | ({"scale": self.scale} if self.scale != 1 else {})


def from_scipy_object(value: Any) -> Frozen | None:
    """Recognise a frozen distribution, or one that needs no shapes."""
    stats = sys.modules.get("scipy.stats")
    if stats is None:
        return None
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        return _freeze(value, (), {})
    if isinstance(getattr(value, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return _freeze(value.dist, value.args, value.kwds)
    return None


def from_scipy_name(name: str, /, *arguments: float, **keywords: float) -> Frozen:
    """What `scipy('gamma', a=2, scale=3)` means in text."""
    from scipy import stats

    known = {
        key: item for key, item in vars(stats).items() if isinstance(item, stats.rv_continuous | stats.rv_discrete)
    }
    if not isinstance(name, str) or name not in known:
        hint = suggest(str(name), known, "distributions")
        raise ModelError(f"scipy.stats has no distribution {brief(name)}. {hint}")
    return _freeze(known[name], arguments, keywords)


def _freeze(generator: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Frozen:
    shapes = (generator.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc"] if hasattr(generator, "pmf") else [*shapes, "loc", "scale"]
    given = dict(zip(names, arguments, strict=False)) | keywords
    if len(given) < len(arguments) + len(keywords) or not set(shapes) <= given.keys() <= set(names):
        raise ModelError(f"SciPy's {generator.name} takes {', '.join(names)}. Give its parameters, as numbers.")
    for name, value in given.items():
        if np.asarray(value, dtype=object).ndim or np.asarray(value).dtype.kind not in "biuf":
            raise ModelError(
                f"{name} of SciPy's {generator.name} must be one number, not {received(value)}. "
                "Only pyddbp's own distributions take expressions."
            )
    stock: Any = vars(sys.modules["scipy.stats"]).get(generator.name)
    is_stock = type(stock) is type(generator) and (stock.a, stock.b) == (generator.a, generator.b)
    return Frozen(
        generator,
        generator.name if is_stock else None,
        {name: float(given[name]) for name in shapes},
        float(given.get("loc", 0)),
        float(given.get("scale", 1)),
    )
