"""Figures as a reader who is no statistician expects them: 10m, 2.5%, 1 in 450."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyddbp._results.marginal import Marginal

_SUFFIXES = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))
_TRAILING_ZEROS = re.compile(r"\.0+(?=\D*$)|(?<=\.)(\d*[1-9])0+(?=\D*$)")
_MINUS = "\N{MINUS SIGN}"


def amount(value: float, spread: float = math.nan, digits: int = 4, shortened_from: float = 1e6) -> str:
    return _TRAILING_ZEROS.sub(r"\1", tabled(value, spread, digits, shortened_from))


def tabled(value: float, spread: float = math.nan, digits: int = 4, shortened_from: float = 1e6) -> str:
    """So many significant digits, or more where a small `spread` needs them. Digits far below the spread are noise."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite" if value > 0 else f"{_MINUS}infinite"
    if value == 0 or (math.isfinite(spread) and abs(value) < 1e-5 * spread):
        return "0"
    if spread >= 0 and math.isfinite(spread):
        extra = math.floor(math.log10(abs(value)) - math.log10(spread)) - 1 if spread else 8
        digits = min(15, digits + max(extra, 0))
    size, sign = float(f"{abs(value):.{digits}g}"), _MINUS if value < 0 else ""
    if not 1e-5 <= size < 1e15:
        return f"{sign}{size:.{digits}g}"
    unit, suffix = next((pair for pair in _SUFFIXES if size >= max(pair[0], shortened_from)), (1.0, ""))
    decimals = max(digits - 1 - math.floor(math.log10(size / unit)), 0)
    text = f"{sign}{size / unit:,.{decimals}f}{suffix}"
    return _TRAILING_ZEROS.sub(r"\1", text) if spread == 0 else text


def spread_of(marginal: Marginal) -> float:
    lower, upper = marginal.ppf([0.25, 0.75])
    return float(upper - lower) or marginal.std()


def percentage(chance: float, digits: int = 3) -> str:
    """Never 100% or 0% for what is merely close to it."""
    if 0.999 < chance < 1 - 1e-12:
        return "over 99.9%"
    return f"{amount(100 * chance, digits=digits)}%"


def odds(chance: float) -> str:
    if not 1e-300 < chance <= 0.2:
        return percentage(chance, 2)
    period = f"1 in {amount(round(1 / chance), digits=2)}"
    return f"about {period} ({percentage(chance, 2)})" if chance > 1e-6 else f"about {period}"


def stated(value: Any) -> str:
    """A value as the user gave it, to the last digit."""
    return amount(value, 0.0) if isinstance(value, float | int) and not isinstance(value, bool) else str(value)


def finding(value: Any) -> str:
    if not isinstance(value, Mapping):
        return f"is {stated(value)}"
    if "likelihood" in value:
        return "has the likelihoods " + ", ".join(f"{key}: {stated(w)}" for key, w in value["likelihood"].items())
    return "is " + " and ".join(f"{kind.replace('_', ' ')} {stated(bound)}" for kind, bound in value.items())


def joined(parts: list[str], most: int = 6) -> str:
    parts = parts if len(parts) <= most else [*parts[: most - 1], f"{len(parts) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
