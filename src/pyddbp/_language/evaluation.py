"""The values of forms that draw nothing."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyddbp._language.core import OPERATIONS, Call, Covariate, Form, Number, Ref, Switch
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
    selector, chosen = evaluate(form.selector, value_of), np.array(np.nan)
    for key, branch in zip(form.keys, form.branches, strict=True):
        chosen = np.where(equal(selector, key), evaluate(branch, value_of), chosen)
    return chosen
