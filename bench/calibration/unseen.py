"""Errors that halving the cells cannot show: peaks between them, shortcuts beside them, and tails beyond them."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from calibration.case import Case
from calibration.families import Dice, rounded
from calibration.laws import Array, Function, Histogram, Law, between, blended, exact, middles, points
from calibration.posterior import Posterior


def _around_data(top: float, data: list[float], width: float, log_likelihood: Function) -> tuple[Histogram, float]:
    """The posterior of a uniform prior on (0, top), on a grid that is fine beside each datum, and the log evidence."""
    offsets = width * np.sinh(np.linspace(-1, 1, 12001) * np.arcsinh(top / width))
    edges = np.unique(np.add.outer(data, offsets).clip(0, top))
    logs = log_likelihood(middles(edges)) + np.log(np.diff(edges) / top)
    return Histogram(edges, np.exp(logs - logs.max())), special.logsumexp(logs)


def narrow_peaks(dice: Dice) -> Case:
    """Precise measurements with gross errors among them, under a wide prior."""
    top, share = dice.size(10, 1e4), dice.pick([0.5, 0.9, 0.99])
    s = rounded(top * dice.size(5e-5, 3e-3))

    def forgiving(text: str, good: Any) -> tuple[str, Any]:
        mixture = f"Mixture([{share}, {rounded(1 - share)}], [{text}, Uniform(0, {top})])"
        return mixture, lambda y, x: np.log(share * good(x).pdf(y) + (1 - share) / top)

    text, log_density = dice.pick(
        [
            forgiving(f"Normal(x, {s})", lambda x: stats.norm(x, s)),
            forgiving(f"x + Logistic(0, {s})", lambda x: stats.logistic(x, s)),
            forgiving(f"LogNormal(log(x), {s / top})", lambda x: stats.lognorm(s / top, scale=x)),
            (f"StudentT(1, x, {s})", lambda y, x: stats.cauchy.logpdf(y, x, s)),
        ]
    )
    centres = dice.rng.uniform(0.2, 0.9, dice.pick([1, 1, 2])) * top
    values = [*np.repeat(centres, dice.whole(2, 4)), *dice.rng.uniform(0.1, 0.9, dice.whole(0, 2)) * top]
    data = [rounded(value + 0.5 * s * dice.rng.normal(), 8) for value in values]
    law, log_evidence = _around_data(top, data, s, lambda x: sum(log_density(y, x) for y in data))
    case = Case({"x": f"Uniform(0, {top})"}, {"x": law}, log_evidence=log_evidence, finest=1e-3)
    if dice.pick([True, False]):
        case.observed = text, data
    else:
        case.evidence = {f"y{i}": y for i, y in enumerate(data)}
        case.nodes |= dict.fromkeys(case.evidence, text)
    return case


def clustered_data(dice: Dice) -> Case:
    """Too many data to take one by one, in clusters that lie decades apart."""
    sizes = dice.size(1, 10) * dice.size(3, 300) ** np.arange(dice.whole(2, 12) // 3 + 2)
    data = np.concatenate([size * dice.rng.uniform(1, 2, dice.whole(250, 400)) for size in sizes])
    logs, count = np.log(data), len(data)
    text, log_likelihood = dice.pick(
        [
            ("Lomax(t, 1)", lambda t: count * np.log(t) - (t + 1) * np.log1p(data).sum()),
            ("Pareto(t, 1)", lambda t: count * np.log(t) - (t + 1) * logs.sum()),
            (
                f"Gamma(t, {sizes[-1]})",
                lambda t: (
                    (t - 1) * logs.sum() - data.sum() / sizes[-1] - count * (special.gammaln(t) + t * np.log(sizes[-1]))
                ),
            ),
        ]
    )
    posterior = Posterior(stats.expon(), log_likelihood)
    nodes, observed = {"t": "Gamma(1, 1)"}, (text, data.tolist())
    return Case(nodes, {"t": posterior.law}, log_evidence=posterior.log_evidence, observed=observed, finest=1e-4)


def vague_prior(dice: Dice) -> Case:
    """A normal prior that is meant to say nothing, and a few readings of multiples of it."""
    spread, count = dice.size(1e6, 1e30), dice.whole(2, 5)
    slopes, sds = (np.array([dice.size(0.1, 10) for _ in range(count)]) for _ in range(2))
    values: Array = np.round(slopes * dice.real(-50, 50) + sds * dice.rng.normal(size=count), 3)
    precision = spread**-2 + np.sum((slopes / sds) ** 2)
    mean = np.sum(slopes * values / sds**2) / precision
    law = stats.norm(mean, precision**-0.5)
    log_evidence = stats.norm.logpdf(values, slopes * mean, sds).sum() + stats.norm.logpdf(mean, 0, spread)
    nodes = {"x": f"Normal(0, {spread})"} | {f"y{i}": f"Normal({slopes[i]} * x, {sds[i]})" for i in range(count)}
    evidence = {f"y{i}": float(value) for i, value in enumerate(values)}
    return Case(nodes, {"x": exact(law)}, evidence, log_evidence - law.logpdf(mean))


def rare_tails(dice: Dice) -> Case:
    """A power tail that is too rare to show, and one that cancels or that evidence rules out."""
    index, p, k = dice.pick([0.7, 1, 1.3, 1.5, 2]), dice.size(1e-9, 1e-5), dice.size(1, 5)
    body, tail, text = stats.gamma(k), stats.pareto(index), f"Pareto({index}, 1)"
    score, cap, kept = rounded(stats.norm.isf(p)), dice.size(2, 50), dice.real(0.1, 0.9)

    def with_rare(chance: float, scale: float = 1.0) -> Law:
        parts = [exact(stats.gamma(k, scale=scale)), exact(stats.pareto(index, scale=scale), (np.inf, index))]
        return blended([1 - chance, chance], parts, (np.inf, index))

    capped = blended([tail.cdf(cap), tail.sf(cap)], [between(tail, 0, cap)[0], points([cap], [1])])
    nodes, evidence, law = dice.pick(
        [
            ({"c": f"Bernoulli({p})", "y": f"where(c, {text}, Gamma({k}, 1))"}, {}, with_rare(p)),
            ({"c": f"Bernoulli({p})", "y": f"c * {text} + (1 - c) * Gamma({k}, 1)"}, {}, with_rare(p)),
            (
                {"z": "Normal(0, 1)", "y": f"where(z > {score}, {text}, Gamma({k}, 1))"},
                {},
                with_rare(stats.norm.sf(score)),
            ),
            (
                {"x": f"Mixture([{1 - p}, {p}], [Gamma({k}, 1), {text}])", "y": f"x - {1 - kept} * x"},
                {},
                with_rare(p, kept),
            ),
            ({"x": text, "y": f"x - layer(x, attach={cap})"}, {}, capped),
            ({"c": "Bernoulli(0.5)", "y": f"where(c, {text}, Gamma({k}, 1))"}, {"c": 0}, exact(body)),
            ({"y": text}, {"y": {"below": cap}}, between(tail, 0, cap)[0]),
        ]
    )
    return Case(nodes, {"y": law}, evidence, finest=1e-4)


KINDS = (narrow_peaks, clustered_data, vague_prior, rare_tails)
