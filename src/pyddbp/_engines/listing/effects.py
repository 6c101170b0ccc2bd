"""A node that is drawn given the listed causes: a compound sum, the total of a list, or a draw from a family."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from pyddbp._aggregate import rows as compound
from pyddbp._aggregate.form_law import FormLaw
from pyddbp._aggregate.repeats import repeats
from pyddbp._discretize.cells.partition import BASE_CELLS
from pyddbp._discretize.factors.bound_laws import ConditionalLaw, Rows, bind
from pyddbp._discretize.factors.likelihoods import chance_within
from pyddbp._discretize.refinement.direct import MULTIPLES, MixtureMarginal, RowMixture, read_mixture
from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.interface import Settings
from pyddbp._engines.listing.combinations import Combinations
from pyddbp._engines.listing.narrow import Filled, filled
from pyddbp._errors import Unsuited
from pyddbp._language.core import Aggregate, Draw, Form, Pick, Ref, Total, contents, is_random, names_in
from pyddbp._language.question import Between, Exactly
from pyddbp._program import domain
from pyddbp._program.rewriting import as_template, without_shared_shift
from pyddbp._program.tails import domain_of
from pyddbp._results.accuracy import count_error
from pyddbp._types import Array

#: The most distinct rows of parameters, without rules and with them, and the bytes of one in a marginal's cells.
_MOST_ROWS, _MOST_WITH_RULES, _BYTES_PER_ROW = 2048, 8192, 100_000
_RESOLUTION = BASE_CELLS * MULTIPLES[0]
#: Nominal nanoseconds for a row, for a severity of its own, and for the total of a list.
_ROW_WORK, _SEVERITY_WORK, _LIST_WORK = 1e5, 1.5e6, 4e6
#: A likelihood this near to 1 at two points of a rule is taken to be 1 between them.
_CERTAIN = 1 - 1e-9


class ListedEffect:
    """It keeps its law, and with that its lattices, from one listing of the causes to the next."""

    def __init__(self, name: str, form: Form, settings: Settings) -> None:
        self._settings = settings
        self._inputs: list[Form] = []
        self._law: ConditionalLaw
        if type(form) in (Total, Pick) or (type(form) is Aggregate and not without_shared_shift(form)):
            self._form = as_template(form, self._inputs)
            self._law = FormLaw(self._form, name, solve_form, settings.rtol, settings.memo, settings.threads)
        elif type(form) is Draw and not any(map(is_random, form.parameters)):
            self._law, self._inputs = form.family, list(form.parameters)
            self._form = Draw(form.family, tuple(Ref(str(k)) for k in range(len(self._inputs))))
        else:
            raise Unsuited
        #: The greatest error that the law has reported of itself.
        self.error = 0.0

    def follow(self, causes: Combinations) -> None:
        """Take the parameters from these causes."""
        self._causes, inputs = causes, [causes.evaluate(form) for form in self._inputs]
        shapes = {getattr(values, "shape", ()) for values in inputs}
        self._shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        columns = np.empty((len(inputs), *self._shape))
        for position, values in enumerate(inputs):
            columns[position] = values
        columns = columns.reshape(len(inputs), math.prod(self._shape))
        #: Combinations that give the same parameters are one row of the law.
        first, self._row = repeats(columns, columns.shape[1])
        self._columns = columns.take(first, axis=1)
        #: The continuous cause, if the parameters change with that and nothing else.
        self._sole = next(
            (
                name
                for name, own in causes.counts.items()
                if own.size == len(self._row) > 1 and own.shape == self._shape[-own.ndim :]
            ),
            None,
        )
        if not causes.counts and len(first) > min(_MOST_ROWS, self._settings.max_memory / _BYTES_PER_ROW):
            raise Unsuited

    def _bind(self, kept: Array, deep: bool) -> Rows:
        columns = list(self._columns.take(kept, axis=1))
        if isinstance(self._law, FormLaw):
            self._pay_for(columns, len(kept))
        rows = bind(self._law, columns, _RESOLUTION, deep)
        if np.count_nonzero(rows.valid) < len(kept):
            raise Unsuited
        return rows

    def _pay_for(self, columns: list[Array], size: int) -> None:
        """Rules could be halved without end. Half of their rows are new."""
        if self._causes.counts:
            claim = self._form.severity if type(self._form) is Aggregate else self._form
            severities = len(repeats([np.zeros(size), *(columns[int(name)] for name in names_in(claim))], size)[0])
            work = size * _ROW_WORK + severities * (_LIST_WORK if type(claim) is Total else _SEVERITY_WORK) / 2
            most = min(_MOST_WITH_RULES, self._settings.max_memory / _BYTES_PER_ROW)
            if work > self._settings.budget.left or size > most:
                raise Unsuited
            self._settings.budget.spend(work)

    def _weights(self, rival: Array | None = None) -> Array:
        return np.bincount(self._row, self._causes.weights_of(self._shape, rival))

    def likelihood(self, finding: Exactly | Between, deep: bool) -> tuple[Array, float]:
        """The finding's chance or density in each combination, and what to multiply that by to judge its rarity."""
        by_row, wanted, unit = np.zeros(self._columns.shape[1]), self._weights() > 0, 1.0
        if isinstance(finding, Exactly):
            rows = self._bind(wanted.nonzero()[0], deep)
            mass, density = rows.point(np.array([finding.value]))
            if np.count_nonzero(mass) and np.count_nonzero(density):
                raise Unsuited
            found, unit = (mass, 1.0) if np.count_nonzero(mass) else (density, abs(finding.value))
            by_row[wanted], self.error = found[:, 0], max(self.error, rows.error)
        elif self._sole and wanted.all() and len(wanted) == len(self._row):
            by_row = _along_rule(
                lambda kept: self._chances(kept, finding, deep), self._causes.counts[self._sole].ravel()
            )
        else:
            by_row[wanted] = self._chances(wanted.nonzero()[0], finding, deep)
        return np.maximum(by_row, 0.0)[self._row].reshape(self._shape), unit

    def _chances(self, kept: Array, finding: Between, deep: bool) -> Array:
        rows = self._bind(kept, deep)
        found = chance_within(rows, finding)[:, 0]
        self.error = max(self.error, rows.error)
        return found

    def marginal(
        self, ranges: Mapping[str, domain.Domain], rtol: float, is_hopeless: Callable[[list[float]], bool]
    ) -> MixtureMarginal | None:
        """None if the rules are plainly too coarse. `ranges` are the domains of the causes, if there are rules."""
        weights, causes = self._weights(), self._causes
        kept = weights.nonzero()[0]
        rows = self._bind(kept, deep=False)
        pairs = enumerate(zip(self._inputs, self._columns, strict=True))
        known = {str(k): domain_of(form, ranges) if ranges else domain.listed(own[kept]) for k, (form, own) in pairs}
        values = domain_of(self._form, known)
        mixtures: list[tuple[Rows, Array]]
        if self._sole and isinstance(rows, compound.FormRows) and len(kept) == len(weights):
            if (first := self._filled(rows, causes.weights, values)).is_comb:
                return None
            *coarse, inner = causes.rivals()
            is_inner = self._weights(inner) > 0
            mixtures = [own[:2] for own in (first, *(self._filled(rows, rival, values) for rival in coarse))]
            mixtures.append((first.rows, first.weights * np.append(is_inner, is_inner[first.sources])))
        else:
            mixtures = [(rows, weights[kept]), *((rows, self._weights(rival)[kept]) for rival in causes.rivals())]
        best, *rivals = (RowMixture(own, shares / (shares.sum() or 1.0)) for own, shares in mixtures)
        is_plain = (
            isinstance(self._law, FormLaw) and not ranges and contents(self._form).kinds.isdisjoint((Total, Pick))
        )
        found = read_mixture(best, values, rtol, is_plain and min(values.tails) == math.inf, rivals, is_hopeless)
        if found is None:
            raise Unsuited
        count_error(found.marginal, best.rows.error)
        return found

    def _filled(self, rows: compound.FormRows, rival: Array, values: domain.Domain) -> Filled:
        weights = self._causes.weights_of(self._shape, rival)
        points = weights.nonzero()[0]
        if len(np.unique(np.diff(points))) != 1:
            return Filled(rows, self._weights(rival))
        return filled(rows, self._row[points], weights[points], values)


def _along_rule(chances: Callable[[Array], Array], counts: Array) -> Array:
    """The chances at the points of a rule, coarse ones first, without computing those between two certain ones."""
    found, is_known = np.ones(len(counts)), np.zeros(len(counts), dtype=bool)
    for stride in 2 ** np.arange(max(len(counts).bit_length() - 4, 0), -1, -1):
        certain = np.pad(is_known & (found > _CERTAIN), stride)
        new = ~is_known & (counts % stride == 0)
        if (kept := np.flatnonzero(new & ~(certain[: -2 * stride] & certain[2 * stride :]))).size:
            found[kept] = chances(kept)
        is_known |= new
    return found
