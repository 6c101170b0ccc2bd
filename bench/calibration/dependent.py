"""Totals of dependent lines, with and without evidence. Most references mix plain FFTs on a fine, even grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from calibration import mixing
from calibration.case import Case
from calibration.families import Dice, rounded
from calibration.laws import Array, Curve, Histogram, between, exact, middles, points

#: Lattice points, and the probability that each line may have beyond them.
POINTS, FAR = 2**12, 1e-10


class Line(NamedTuple):
    text: str
    #: A frozen distribution, or anything with its `cdf`, `sf`, `ppf` and `isf`.
    law: Any
    weight: float = 1.0
    cap: float = np.inf

    def term(self, name: str) -> str:
        capped = name if self.cap == np.inf else f"min({name}, {self.cap})"
        return capped if self.weight == 1 else f"{self.weight} * {capped}"


class GammaClaims(NamedTuple):
    """A Poisson number of gamma claims."""

    mean: float
    shape: float

    def sf(self, x: Array) -> Array:
        counts = np.arange(1, 30 + 4 * self.mean)
        tails = special.gammaincc(self.shape * counts, np.maximum(x, 0)[:, None])
        return np.where(x < 0, 1.0, tails @ stats.poisson.pmf(counts, self.mean))

    def cdf(self, x: Array) -> Array:
        return 1 - self.sf(x)

    def ppf(self, _: float) -> float:
        return 0.0

    def isf(self, p: float) -> float:
        x = np.linspace(0, self.shape * (30 + 4 * self.mean), 200)
        return x[np.argmax(self.sf(x) < p)]


def _smooth(dice: Dice) -> Line:
    k, s = dice.size(4, 12), dice.size(1, 4)
    return dice.pick(
        [
            Line(f"Gamma({k}, {s} / {k})", stats.gamma(k, scale=s / k)),
            Line(f"LogNormal(log({s}), 2 / {k})", stats.lognorm(2 / k, scale=s)),
            Line(f"Weibull({k}, {s})", stats.weibull_min(k, scale=s)),
            Line(f"Normal({k}, {s} / 3)", stats.norm(k, s / 3)),
            Line(f"Logistic({k}, {s} / 6)", stats.logistic(k, s / 6)),
        ]
    )


def _lines(dice: Dice, least: int = 3) -> list[Line]:
    return [_smooth(dice) for _ in range(dice.whole(least, 6))]


def _joined(dice: Dice, lines: list[Line], copula: Any, step: float = 0.0) -> Case:
    mixed = (copula or dice.pick(mixing.COPULAS))(dice, len(lines))
    nodes = {", ".join(f"x{i}" for i in range(len(lines))): mixed.text.format(f"[{', '.join(x.text for x in lines)}]")}

    def cdf(index: int, x: Array) -> Array:
        return mixed.given(index, lines[index].law.cdf(x), lines[index].law.sf(x))

    return _asked(dice, nodes, lines, mixed.weights, cdf, step)


def _asked(
    dice: Dice,
    nodes: dict[str, str],
    lines: Sequence[Line],
    weights: Array,
    cdf: Callable,
    step: float = 0.0,
    size: int = POINTS,
) -> Case:
    """The total, or the first line given the total. That line has weight 1 and no cap. A `step` is the lines' own."""
    nodes["total"] = " + ".join(line.term(f"x{i}") for i, line in enumerate(lines))
    ranges = [np.sort(x.weight * np.array([x.law.ppf(FAR), min(x.law.isf(FAR), x.cap)])) for x in lines]
    width = step or sum(map(np.ptp, ranges)) / (size - 4 * len(lines))
    size, lows, spectra = 512 if step else size, [], []
    for index, (line, (low, high)) in enumerate(zip(lines, ranges, strict=True)):
        # A cap, or else the lower bound, may hold a point mass, and so lies on the lattice.
        count = int(np.ceil((high - low) / width)) + 1
        low = high - width * (count - 1) if line.cap < np.inf else low
        below = cdf(index, (low + width * (np.arange(count - 1) + 0.5)) / line.weight)
        masses = np.diff(below if line.weight > 0 else 1 - below, prepend=0, append=1)
        spectra.append(np.fft.rfft(masses, size))
        lows.append(low)
    rest = np.prod(spectra[1:], axis=0)
    places, masses = sum(lows) + width * np.arange(size), np.fft.irfft(weights @ (rest * spectra[0]))
    masses = masses * (masses > 1e-16)
    edges, form = np.append(places, places[-1] + width) - width / 2, dice.pick(["prior", "prior", "range", "point"])
    total = points(places, masses) if step else Histogram(edges, masses)
    if form == "prior":
        return Case(nodes, {"total": total}, methods=("ddbp",), finest=1e-3)
    seen = rounded(total.ppf(np.array([dice.pick([dice.real(0.2, 0.9), 1 - dice.size(1e-3, 0.1)])]))[0], 5)
    # They reach far down, since a stand-in for the line's law may have a thinner lower tail than the line.
    levels = special.ndtr(np.linspace(-9, 6, 3750))
    own = np.arange(lows[0] - 0.5, ranges[0][1] + 1) if step else np.unique(lines[0].law.ppf(levels))
    others = np.fft.irfft(rest)
    if form == "range":
        known, at = np.cumsum(others[:, ::-1], axis=1)[:, ::-1], edges[:-1] - 0.5 * step
    else:
        known, at = others / width, places
    below = None if form == "range" else 0.0
    likelihood = np.array([np.interp(seen + lows[0] - middles(own), at, row, left=below) for row in known])
    joint = weights @ (np.diff(cdf(0, own)) * likelihood)
    joint *= joint > 1e-14 * joint.sum()
    truth = points(middles(own), joint) if step else Histogram(own, joint)
    evidence = {"total": {"above": seen} if form == "range" else seen}
    return Case(nodes, {"x0": truth}, evidence, np.log(joint.sum()), methods=("ddbp",), finest=1e-3)


def factor_lines(dice: Dice) -> Case:
    return _joined(dice, _lines(dice), mixing.one_factor)


def clayton_lines(dice: Dice) -> Case:
    return _joined(dice, _lines(dice), mixing.clayton)


def gumbel_lines(dice: Dice) -> Case:
    return _joined(dice, _lines(dice), mixing.gumbel)


def frank_lines(dice: Dice) -> Case:
    return _joined(dice, _lines(dice, 2), mixing.frank)


def hedged_and_capped(dice: Dice) -> Case:
    first, second, *others = _lines(dice, 4)
    hedges = [line._replace(weight=dice.pick([-1, -0.5, 0.7, 2])) for line in others[1:]]
    capped = others[0]._replace(cap=rounded(others[0].law.ppf(dice.real(0.5, 0.99))))
    return _joined(dice, [first, second, capped, *hedges], None)


def compound_lines(dice: Dice) -> Case:
    claims = [GammaClaims(dice.size(0.3, 5), dice.size(2, 3)) for _ in range(dice.whole(1, 2))]
    lines = [Line(f"Compound(Poisson({own.mean}), Gamma({own.shape}, 1))", own, 0.2) for own in claims]
    return _joined(dice, [_smooth(dice), _smooth(dice), *lines], None)


def counted_lines(dice: Dice) -> Case:
    means = [dice.size(0.5, 12) for _ in range(dice.whole(3, 5))]
    return _joined(dice, [Line(f"Poisson({mean})", stats.poisson(mean)) for mean in means], None, step=1.0)


def caused_lines(dice: Dice) -> Case:
    """Gamma and lognormal lines whose scale is a power of a common cause."""
    sigma, powers = dice.real(0.05, 0.25), [dice.real(0.3, 1.2) for _ in range(dice.whole(4, 7))]
    nodes, causes, lines, laws = {"cause": f"LogNormal(0, {sigma})"}, np.exp(sigma * mixing.SCORES), [], []
    for index, power in enumerate(powers):
        k, scale = dice.size(5, 12), f"cause ** {power}"
        text, law = dice.pick(
            [
                (f"Gamma({k}, {scale} / {k})", stats.gamma(k, scale=1 / k)),
                (f"{scale} * Weibull({k}, 1)", stats.weibull_min(k)),
            ]
        )
        nodes[f"x{index}"] = text
        # Only the range and the spacing of the cells are taken from this law.
        lines.append(Line(text, stats.lognorm(1.1 * np.hypot(sigma * power, 0.4))))
        laws.append(law)

    def cdf(index: int, x: Array) -> Array:
        return laws[index].cdf(x / causes[:, None] ** powers[index])

    # The range is wide beside these lines, so the lattice needs more points.
    return _asked(dice, nodes, lines, mixing.SCORE_WEIGHTS, cdf, size=4 * POINTS)


def student_lines(dice: Dice) -> Case:
    """A multivariate t as a copula, whose matrix may have no pattern. Its total and its conditionals are t too."""
    size, df = dice.whole(3, 6), dice.real(4.5, 12)
    loadings = dice.rng.normal(1, 1, (size, dice.pick([1, 1, 2, size])))
    matrix = loadings @ loadings.T + np.diag(dice.rng.uniform(1, 3, size))
    sds, names = np.sqrt(np.diag(matrix)), [f"x{i}" for i in range(size)]
    margins = ", ".join(f"StudentT({df}, 0, {sd})" for sd in sds.tolist())
    nodes = {", ".join(names): f"StudentTCopula([{margins}], {(matrix / np.outer(sds, sds)).tolist()}, {df})"}
    nodes["total"], total = " + ".join(names), stats.t(df, scale=np.sqrt(matrix.sum()))
    form, seen = dice.pick(["prior", "range", "point"]), rounded(total.ppf(dice.real(0.5, 0.99)), 5)
    if form == "prior":
        return Case(nodes, {"total": exact(total, (df, df))}, methods=("auto",), finest=1e-3)
    if form == "range":
        law, log_evidence = between(total, seen, np.inf, (df, df))
        return Case(nodes, {"total": law}, {"total": {"above": seen}}, log_evidence, methods=("auto",), finest=1e-3)
    gain = matrix[0].sum() / matrix.sum()
    spread = (matrix[0, 0] - gain * matrix[0].sum()) * (df + seen**2 / matrix.sum()) / (df + 1)
    law = exact(stats.t(df + 1, gain * seen, np.sqrt(spread)), (df + 1, df + 1))
    return Case(nodes, {"x0": law}, {"total": seen}, total.logpdf(seen), methods=("auto",), finest=3e-3)


def long_tailed_pair(dice: Dice) -> Case:
    """Two Lomax lines under a Gaussian copula, by quadrature over the smaller one."""
    rho, orders = dice.real(-0.5, 0.85), [dice.pick([dice.real(1.2, 1.9), dice.real(2.4, 5)]) for _ in range(2)]
    scales, (nodes, weights) = [1.0, dice.size(0.3, 3)], np.polynomial.legendre.leggauss(96)

    def score(index: int, x: Array) -> Array:
        return np.clip(-special.ndtri_exp(-orders[index] * np.log1p(np.maximum(x, 0) / scales[index])), -38, 38)

    def beyond(t: Array, sign: int) -> Array:
        """The CDF for sign 1, and the survival function for -1."""
        t, found = np.maximum(t, 0)[:, None], 0.0
        for own, other in ((0, 1), (1, 0)):
            # The other line is the greater: it lies above x, and on the given side of t - x.
            top = score(own, t / 2)
            start = np.minimum(top, 0) - 8.5
            z = start + (top - start) * (1 + nodes) / 2
            x = scales[own] * np.expm1(-special.log_ndtr(-z) / orders[own])
            over = [special.ndtr((rho * z - score(other, y)) / np.sqrt(1 - rho**2)) for y in (x, t - x)]
            parts = [(over[0] - over[1], z, top - start)]
            if sign < 0:
                z_far = top + 5 * (1 + nodes)
                x = scales[own] * np.expm1(-special.log_ndtr(-z_far) / orders[own])
                both = special.ndtr((rho * z_far - score(other, x)) / np.sqrt(1 - rho**2))
                parts = [(over[1], z, top - start), (both, z_far, 10)]
            found += sum((chance * stats.norm.pdf(at) * length / 2) @ weights for chance, at, length in parts)
        return found * (found > 1e-60)

    margins = ", ".join(f"Lomax({order}, {scale})" for order, scale in zip(orders, scales, strict=True))
    model = {"x0, x1": f"GaussianCopula([{margins}], [[1, {rho}], [{rho}, 1]])", "total": "x0 + x1"}
    law = Curve(lambda t: beyond(t, 1), lambda t: np.where(t > 1e-9, beyond(t, -1), 1.0), (np.inf, min(orders)))
    return Case(model, {"total": law}, methods=("ddbp",), finest=1e-3)


KINDS = (
    factor_lines, clayton_lines, gumbel_lines, frank_lines, hedged_and_capped, compound_lines, counted_lines,
    caused_lines, student_lines, long_tailed_pair,
)  # fmt: skip
