"""Joint distributions as correlated normals, which a copula bends with its mixing variable."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyddbp._language import core
from pyddbp._laws.families.real_line import LOG_ROOT_TWO_PI
from pyddbp._laws.inversion import FARTHEST_SCORE, normal_score
from pyddbp._laws.regressions import Regressions
from pyddbp._rounding import ROUNDING
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.frame import Frame


class Latent(NamedTuple):
    """A joint's state in one frame. `residuals` has a row for each free member, about its `means` given those seen."""

    shape: Any
    mixing: Any
    means: Array
    residuals: Array


def principal_components(covariance: Array) -> Array:
    """A factor of the matrix, widest direction first: Sobol's leading coordinates are its best."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variances, directions = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    kept = np.flatnonzero(variances > ROUNDING * variances.max(initial=0.0))[::-1]
    return sizes[:, None] * directions[:, kept] * np.sqrt(variances[kept])


def independent_members(covariance: Array, indices: Sequence[int]) -> list[int]:
    """Those of the members that the ones before them do not determine."""
    regressions = Regressions(covariance, ROUNDING * len(indices))
    return [index for index in indices if regressions.take(index)[1]]


def covariance_of(joint: core.Joint) -> Array:
    return np.eye(len(joint.margins)) if joint.matrix is None else joint.matrix


class JointSampler:
    """Draws the `free` members given the values of those `seen`. The others are left out."""

    def __init__(self, joint: core.Joint, free: Sequence[int], seen: Mapping[int, float]) -> None:
        self.joint, self._seen = joint, seen
        self._row = {index: row for row, index in enumerate(free)}
        covariance, known = covariance_of(joint), list(seen)
        root = np.linalg.cholesky(covariance[np.ix_(known, known)])
        self._whiten = np.linalg.inv(root)
        self._log_normaliser = np.log(np.diag(root)).sum() + len(known) * LOG_ROOT_TWO_PI
        self._gain = covariance[np.ix_(free, known)] @ self._whiten.T
        rest = covariance[np.ix_(free, free)] - self._gain @ self._gain.T
        self._fixed = np.diag(rest) <= ROUNDING * (1 + len(known)) * np.diag(covariance)[list(free)]
        rest[self._fixed] = rest[:, self._fixed] = 0.0
        self._factor = principal_components(rest)
        self._precision = np.linalg.inv(rest) if self._factor.shape[1] == len(free) else None

    @property
    def is_regular(self) -> bool:
        """Whether each free member can move while the others stay."""
        return self._precision is not None

    def loadings(self) -> dict[int, Array] | None:
        """Each member's normal as weights on the joint's scores, unless some member has been seen."""
        return None if self._seen else {index: self._factor[row] for index, row in self._row.items()}

    def is_fixed(self, index: int) -> bool:
        return bool(self._fixed[self._row[index]])

    def shared_forms(self) -> list[core.Form]:
        """What must be known before any member is drawn."""
        shape = [] if self.joint.shape is None else [self.joint.shape]
        return [*shape, *(self.joint.margins[index] for index in self._seen)]

    def value(self, frame: Frame, index: int) -> Array:
        latent, row = self.latent(frame), self._row[index]
        normal = latent.means[row] + latent.residuals[row]
        if self.joint.copula is None:
            return frame.value(self.joint.margins[index]) + normal
        frame.spend(0 if latent.shape is None else 150)
        score = self.joint.copula.score(index, normal, latent.mixing, latent.shape)
        return self.at_score(frame, index, np.clip(score, -FARTHEST_SCORE, FARTHEST_SCORE))

    def at_score(self, frame: Frame, index: int, scores: Array) -> Array:
        """The quantiles of a member by itself."""
        margin = self.joint.margins[index]
        if self.joint.copula is None:
            return frame.value(margin) + scores * math.sqrt(covariance_of(self.joint)[index, index])
        if isinstance(margin, core.Draw) and margin not in frame.simulator.laws:
            return frame.quantiles(margin, scores)
        return frame.simulator.laws[margin].at_score(frame, scores)

    def latent(self, frame: Frame) -> Latent:
        """The first call for a frame also weighs it by the density of the members seen."""
        if self.joint not in frame.latents:
            shape, mixing = self._mixing(frame)
            means = np.zeros((len(self._row), 1))
            if self._seen:
                found = [self._to_normal(frame, index, x, shape, mixing) for index, x in self._seen.items()]
                white = self._whiten @ np.array([frame.full(normal) for normal, _ in found])
                log_density = sum(slope for _, slope in found) - 0.5 * np.square(white).sum(axis=0)
                frame.weigh(log_density - self._log_normaliser, len(found))
                means = self._gain @ white
            scores = np.array([frame.score((self.joint, k)) for k in range(self._factor.shape[1])])
            frame.spend(0.1 * self._factor.size + 3 * len(self._row))
            frame.latents[self.joint] = Latent(shape, mixing, means, self._factor @ scores.reshape(-1, frame.size))
        return frame.latents[self.joint]

    def move(self, frame: Frame, index: int, x: Array, rows: Array) -> None:
        """Put one member at x on these rows, and leave the others where they are."""
        latent, row = self.latent(frame), self._row[index]
        normal, _ = self._to_normal(frame, index, x, latent.shape, latent.mixing)
        latent.residuals[row, rows] = (normal - latent.means[row])[rows]

    def log_density(self, frame: Frame, index: int, x: Array) -> Array:
        """The density of a member at its present value x, given all the others."""
        assert self._precision is not None
        latent, row = self.latent(frame), self._row[index]
        _, log_slope = self._to_normal(frame, index, x, latent.shape, latent.mixing)
        precision = self._precision[row, row]
        pull = self._precision[row] @ latent.residuals
        return log_slope - 0.5 * np.square(pull) / precision + 0.5 * math.log(precision) - LOG_ROOT_TWO_PI

    def _mixing(self, frame: Frame) -> tuple[Any, Any]:
        copula = self.joint.copula
        if copula is None or self.joint.shape is None:
            return None, 1.0
        given = frame.value(self.joint.shape)
        valid = copula.domain.contains(given)
        frame.complain(
            np.logical_not(valid),
            lambda row: (
                f"its copula can get {copula.shape_name}={frame.full(given)[row]:g}. "
                f"Keep that {copula.domain.description}."
            ),
        )
        shape = np.where(valid, given, 1.0)[()]
        frame.spend(400)
        return shape, copula.mixing(frame.score(self.joint), shape)

    def _to_normal(self, frame: Frame, index: int, x: Any, shape: Any, mixing: Any) -> tuple[Any, Any]:
        """The normal that gives a member the value x, and the log of its slope against x."""
        margin, copula = self.joint.margins[index], self.joint.copula
        if copula is None:
            return x - frame.value(margin), 0.0
        score, log_density = _locate(frame, margin, x)
        frame.spend(0 if shape is None else 900)
        log_slope = (
            log_density + 0.5 * np.square(score) + LOG_ROOT_TWO_PI + copula.log_slope(index, score, mixing, shape)
        )
        return copula.normal(index, score, mixing, shape), log_slope


def _locate(frame: Frame, margin: core.Form, x: Any) -> tuple[Any, Any]:
    """The normal score of x in a margin, and the log of the density there."""
    if isinstance(margin, core.Draw) and margin not in frame.simulator.laws:
        frame.spend(300)
        family, (parameters, _) = margin.family, frame.parameters(margin, True)
        below, above = family.cdf(x, *parameters), family.sf(x, *parameters)
        score = normal_score(below, above)
        log_density = family.logpdf(x, *parameters)
    else:
        law = frame.simulator.laws[margin]
        score, log_density = law.score_of(frame, x), np.log(law.point(frame, x)[1])
    return np.clip(np.nan_to_num(score), -FARTHEST_SCORE, FARTHEST_SCORE), log_density
