"""The warning for a result that is short of the accuracy asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyddbp._language.printing import listing

if TYPE_CHECKING:
    from pyddbp._results.result import Result


def describe_shortfall(result: Result) -> str:
    errors = {name: np.nan_to_num(marginal.error, nan=np.inf, posinf=np.inf) for name, marginal in result.items()}
    worst, *rest = sorted((name for name in errors if errors[name] > result.rtol), key=lambda name: -errors[name])
    others = f" So {'is' if len(rest) == 1 else 'are'} {listing(rest)}." if rest else ""
    advice = (
        result.diagnostics.get("advice") or "Try a larger rtol, more max_memory, a shorter query or another method."
    )
    return (
        f"Node {worst!r} is short of rtol={result.rtol:g}, with an estimated error of {errors[worst]:.2g} "
        f"by method {result.method!r}.{others} {advice}"
    )
