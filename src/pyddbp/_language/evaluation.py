"""The values of forms that draw nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyddbp._language.core import OPERATIONS, Call, Covariate, Form, Number, Ref, Switch, children
from pyddbp._rounding import equal


def evaluate(form: Form, value_of: Callable[[str], Any]) -> Any:
    """`value_of` gives the values of names, which broadcast together. NaN marks a switch without a branch."""
    if type(form) is Number:
        return form.value
    if type(form) is Ref:
        return value_of(form.name)
    if type(form) is Call:
        return OPERATIONS[form.operation](*[evaluate(part, value_of) for part in form.arguments])
    if type(form) is Covariate:
        return form.values
    assert type(form) is Switch
    selector, *branches = [evaluate(part, value_of) for part in children(form)]
    return select(selector, form.keys, branches)


def select(selector: Any, keys: Sequence[float], branches: Sequence[Any]) -> Any:
    """The branch whose key equals the selector, or NaN."""
    chosen = np.array(np.nan)
    for key, branch in zip(keys, branches, strict=True):
        chosen = np.where(equal(selector, key), branch, chosen)
    return chosen
