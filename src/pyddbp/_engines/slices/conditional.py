"""A draw's law, given its causes in each slice."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._aggregate.grouping import repeats
from pyddbp._discretize.factors.bound_laws import ConditionalLaw, Rows, bind
from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.interface import Settings
from pyddbp._errors import Unsuited
from pyddbp._language.core import Draw, Form, is_random, names_in
from pyddbp._program.rewriting import as_template
from pyddbp._types import Array

#: Compound laws are computed as for a partition of so many cells.
_RESOLUTION = 256
#: Nominal nanoseconds for one more row of a law that has no formula.
_WORK_FOR_A_ROW = 5e5


class Conditional:
    def __init__(self, name: str, form: Form, settings: Settings) -> None:
        self._budget, self.is_fixed = settings.budget, not names_in(form)
        self._law: ConditionalLaw
        if isinstance(form, Draw) and not any(map(is_random, form.parameters)):
            self._law, self._inputs = form.family, list(form.parameters)
        else:
            self._inputs = []
            self._law = FormLaw(as_template(form, self._inputs), name, solve_form, settings.rtol, settings.memo)

    @property
    def has_dear_rows(self) -> bool:
        """Whether each value of the causes costs a computation of its own."""
        return isinstance(self._law, FormLaw) and not self.is_fixed

    def bind(self, value_of: Callable[[Form], Any], size: int) -> tuple[Rows, Array]:
        """The law at each distinct row of parameters, and each slice's row."""
        size = 1 if self.is_fixed else size
        columns = [np.broadcast_to(value_of(form), size) for form in self._inputs]
        first, row = repeats(columns, size)
        rows = bind(self._law, [column[first] for column in columns], _RESOLUTION, False)
        if self.has_dear_rows:
            self._budget.spend(_WORK_FOR_A_ROW * len(first))
        if not rows.valid.all():
            raise Unsuited
        return rows, row
