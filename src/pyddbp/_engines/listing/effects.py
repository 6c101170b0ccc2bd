"""A node that is drawn given the listed causes: a compound sum, or a draw from a family."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._aggregate.repeats import repeats
from pyddbp._discretize.cells.partition import BASE_CELLS, Cells
from pyddbp._discretize.factors.bound_laws import FamilyLaw, Rows
from pyddbp._discretize.factors.likelihoods import chance_within
from pyddbp._discretize.refinement.direct import MULTIPLES, read_mixture
from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.interface import Settings
from pyddbp._engines.listing.causes import Causes, NotListedError
from pyddbp._language.core import Aggregate, Draw, Form, Number, Ref, is_random
from pyddbp._language.question import Between, Exactly
from pyddbp._program import domain
from pyddbp._program.rewriting import with_inputs, without_shared_shift
from pyddbp._program.tails import domain_of
from pyddbp._results.accuracy import count_error
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The most distinct rows of parameters, and the bytes that one of them takes in a marginal's cells.
_MOST_ROWS, _BYTES_PER_ROW = 2048, 100_000
_RESOLUTION = BASE_CELLS * MULTIPLES[0]


class Effect:
    def __init__(self, name: str, form: Form, causes: Causes, settings: Settings) -> None:
        self._causes, self._rtol = causes, settings.rtol
        self._inputs: list[Any] = []
        self._law: FormLaw | FamilyLaw
        if type(form) is Aggregate and not without_shared_shift(form):
            self._form = with_inputs(form, self._input)
            self._law = FormLaw(self._form, name, solve_form, settings.rtol, settings.memo, settings.threads)
        elif type(form) is Draw and not any(map(is_random, form.parameters)):
            self._form = Draw(form.family, tuple(self._named(part) for part in form.parameters))
            self._law = FamilyLaw(form.family)
        else:
            raise NotListedError
        self._shape = np.broadcast_shapes(*{np.shape(values) for values in self._inputs})
        columns = np.empty((len(self._inputs), *self._shape))
        for position, values in enumerate(self._inputs):
            columns[position] = values
        columns = columns.reshape(len(self._inputs), math.prod(self._shape))
        #: Combinations that give the same parameters are one row of the law.
        first, self._row = repeats(columns, columns.shape[1])
        self._columns = columns.take(first, axis=1)
        if len(first) > min(_MOST_ROWS, settings.max_memory / _BYTES_PER_ROW):
            raise NotListedError
        #: The greatest error that the law has reported of itself.
        self.error = 0.0

    def _input(self, form: Form) -> Form:
        return form if type(form) is Number else self._named(form)

    def _named(self, form: Form) -> Form:
        self._inputs.append(self._causes.evaluate(form))
        return Ref(str(len(self._inputs) - 1))

    def _bind(self, deep: bool) -> tuple[Rows, Array, Array]:
        """The law at the rows that are still possible, which rows those are, and their weights."""
        weights = np.bincount(self._row, self._causes.weights_of(self._shape))
        kept = weights.nonzero()[0]
        columns = list(self._columns.take(kept, axis=1))
        rows: Rows
        if isinstance(self._law, FamilyLaw):
            rows = self._law.rows(columns, _RESOLUTION, deep)
        else:
            rows = self._law.rows({str(position): own for position, own in enumerate(columns)}, _RESOLUTION, deep)
        if np.count_nonzero(rows.valid) < len(kept):
            raise NotListedError
        return rows, kept, weights[kept]

    def likelihood(self, finding: Exactly | Between, deep: bool) -> tuple[Array, float]:
        """The finding's chance or density in each combination, and what to multiply that by to judge its rarity."""
        rows, kept, _ = self._bind(deep)
        if isinstance(finding, Between):
            found, unit = chance_within(rows, finding), 1.0
        else:
            mass, density = rows.point(np.array([finding.value]))
            if np.count_nonzero(mass) and np.count_nonzero(density):
                raise NotListedError
            found, unit = (mass, 1.0) if np.count_nonzero(mass) else (density, abs(finding.value))
        self.error = max(self.error, rows.error)
        by_row = np.zeros(self._columns.shape[1])
        by_row[kept] = np.maximum(found[:, 0], 0.0)
        return by_row[self._row].reshape(self._shape), unit

    def marginal(self) -> tuple[Marginal, Cells]:
        rows, kept, weights = self._bind(deep=False)
        known = {str(position): domain.listed(own[kept]) for position, own in enumerate(self._columns)}
        values = domain_of(self._form, known)
        is_read_far = isinstance(self._law, FormLaw) and min(values.tails) == math.inf
        found = read_mixture(rows, weights, values, self._rtol, is_read_far)
        if found is None:
            raise NotListedError
        count_error(found[0], rows.error)
        return found
