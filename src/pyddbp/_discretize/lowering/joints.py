"""Joint distributions, decomposed into conditionals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyddbp._discretize.factors.bound_laws import ConditionalLaw, bind
from pyddbp._discretize.lowering.binary import Factorizer, Style
from pyddbp._discretize.lowering.terms import Term
from pyddbp._language.core import Joint
from pyddbp._laws.copulas import Copula
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.family import Family
from pyddbp._laws.inversion import FARTHEST_SCORE
from pyddbp._laws.regressions import Regressions
from pyddbp._program.domain import Domain
from pyddbp._types import Array

_SCORES = Domain(tails=(math.inf, math.inf), light=True)
#: Margins are not refined with the partitions, so they are computed once on fine lattices.
_MARGIN_RESOLUTION = 512
#: So many of a margin's point masses get edges at their ends, each of which adds cells.
_MARGIN_ATOMS = 100
#: Beyond this mixing value, the steps of Frank's copula are too small to need edges of their own.
_LAST_STEP = math.log(12.0)


class Conditionals:
    """The members of a centred multivariate normal, each given those taken before it."""

    def __init__(self, covariance: Array, factorizer: Factorizer) -> None:
        self._covariance, self._factorizer = covariance, factorizer
        self._regressions = Regressions(covariance)
        self._deviations: dict[int, Term] = {}
        self._loadings = common_factor(covariance) if factorizer.style is Style.EXACT else None
        if self._loadings is not None:
            standard = [factorizer.algebra.constant(0.0), factorizer.algebra.constant(1.0)]
            self._factor = factorizer.draw(FAMILIES["Normal"], standard)

    def given_earlier(self, member: int) -> tuple[Term, float]:
        """The member's conditional mean and standard deviation."""
        algebra, variances = self._factorizer.algebra, np.diag(self._covariance)
        if self._loadings is not None:
            loading = self._loadings[member]
            return algebra.sum(0.0, [(loading, self._factor)]), math.sqrt(variances[member] - loading**2)
        slopes, sd = self._regressions.take(member)
        return algebra.sum(0.0, [(slope, self._deviations[other]) for other, slope in slopes.items()]), sd

    def take(self, member: int, deviation: Term) -> None:
        self._deviations[member] = deviation


def common_factor(covariance: Array) -> Array | None:
    """Loadings that make the members independent given one standard normal, if there are such."""
    size = len(covariance)
    shared = covariance - np.diag(np.diag(covariance))
    if size < 3 or not shared.any():
        return None
    i, j = np.unravel_index(np.abs(shared).argmax(), shared.shape)
    k = np.abs(shared[i] * shared[j]).argmax()
    if shared[i, j] * shared[i, k] * shared[j, k] <= 0:
        return None
    first = math.sqrt(shared[i, j] * shared[i, k] / shared[j, k])
    loadings = shared[i] / first
    loadings[i] = first
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    misfit = np.abs(np.outer(loadings, loadings) - shared)[~np.eye(size, dtype=bool)]
    fits = (misfit <= 1e-12 * scale[~np.eye(size, dtype=bool)]).all()
    return loadings if fits and (loadings**2 < (1 - 1e-6) * np.diag(covariance)).all() else None


class CopulaScores:
    """The normal scores of a copula's members."""

    def __init__(self, joint: Joint, shape: Term | None, factorizer: Factorizer) -> None:
        assert joint.copula is not None
        self._copula, self._shape, self._factorizer = joint.copula, shape, factorizer
        self._normals = None if joint.matrix is None else Conditionals(joint.matrix, factorizer)
        if shape is not None:
            algebra = factorizer.algebra
            score = factorizer.draw(FAMILIES["Normal"], [algebra.constant(0.0), algebra.constant(1.0)])
            values = Domain(low=0.0) if joint.copula.multiplies else _SCORES
            self._mixing = algebra.rising(Mixing(joint.copula), [score, shape], values)

    def score(self, member: int) -> Term:
        factorizer, algebra = self._factorizer, self._factorizer.algebra
        if self._normals is None:
            # An independent normal, spread and added to the mixing value.
            value = factorizer.draw(FAMILIES["Gumbel"], [self._mixing, algebra.constant(1.0)])
        else:
            mean, sd = self._normals.given_earlier(member)
            value = factorizer.draw(FAMILIES["Normal"], [mean, algebra.constant(sd)]) if sd else mean
            self._normals.take(member, value)
            if self._shape is None:
                return value
            value = algebra.call("mul", value, self._mixing)
        assert self._shape is not None
        score = algebra.rising(self._copula.link, [value, self._shape], _SCORES)
        return algebra.sum(0.0, [(self._copula.sign(member), score)])


class Mixing:
    """A copula's mixing value at a normal score."""

    def __init__(self, copula: Copula) -> None:
        self._copula, self.has_atoms = copula, copula.stepped

    def __call__(self, score: Any, shape: Any) -> Any:
        is_valid = self._copula.domain.contains(shape)
        return np.where(is_valid, self._copula.mixing(score, np.where(is_valid, shape, 1.0)), np.nan)

    def regime(self, score: Any, shape: Any) -> Any:
        return np.minimum(self(score, shape), _LAST_STEP)


class Quantile:
    """A margin's value at a normal score."""

    def __init__(self, law: ConditionalLaw) -> None:
        self.law = law
        #: The greatest error that the law has reported of itself.
        self.error = 0.0

    def __call__(self, score: Any, *parameters: Any) -> Any:
        if isinstance(self.law, Family):
            family = self.law
            values = family.at_score(np.clip(score, -FARTHEST_SCORE, FARTHEST_SCORE), *parameters)
            return np.where(family.valid(*parameters), values, np.nan)
        score, *columns = np.broadcast_arrays(score, *parameters)
        rows: Any = bind(self.law, [column.ravel() for column in columns], _MARGIN_RESOLUTION, False)
        row = np.arange(score.size) if columns else np.zeros(score.size, dtype=int)
        values = np.where(rows.valid[row], rows.at_score(score.ravel(), row), np.nan).reshape(score.shape)
        self.error = max(self.error, rows.error)
        return values

    def regime(self, score: Any, *parameters: Any) -> Any:
        """A number that changes wherever a point mass of the margin begins or ends."""
        value = self(score, *parameters)
        if isinstance(self.law, Family):
            return value
        columns = [column.ravel() for column in np.broadcast_arrays(*parameters)]
        places = bind(self.law, columns, _MARGIN_RESOLUTION, False).atoms(_MARGIN_ATOMS)[0]
        return np.searchsorted(places, value, side="left") + np.searchsorted(places, value, side="right")

    @property
    def has_atoms(self) -> bool:
        return not isinstance(self.law, Family) or self.law.discrete
