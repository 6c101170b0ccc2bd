"""Censored claims, group effects and regressions with several parameters, against plain quadrature."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special, stats

from calibration.case import Case
from calibration.families import Dice
from calibration.laws import Array, Histogram, Law, exact, middles


def _on_plane(
    log_density: Callable[[Array, Array], Array], ends: list[tuple[float, float]], size: int
) -> tuple[list[Law], float]:
    """The two marginals and the log of the integral, by midpoints of a grid that closes in on the mass."""
    for count in (40, 40, size):
        edges = [np.linspace(*end, count + 1) for end in ends]
        logs = log_density(middles(edges[0])[:, None], middles(edges[1]))
        kept = np.nonzero(logs > logs.max() - 22)
        ends = [own[np.clip([at.min() - 1, at.max() + 2], 0, count)] for own, at in zip(edges, kept, strict=True)]
    laws: list[Law] = []
    for axis, own in enumerate(edges):
        fine, curve = np.linspace(own[0], own[-1], 20001), special.logsumexp(logs, axis=1 - axis) - logs.max()
        laws.append(Histogram(fine, np.exp(interpolate.CubicSpline(middles(own), curve)(middles(fine)))))
    return laws, special.logsumexp(logs) + np.log(np.prod([own[1] - own[0] for own in edges]))


def censored_claims(dice: Dice) -> Case:
    """A severity fitted to claims that each have a deductible and a limit."""
    text, law = dice.pick(
        [
            ("LogNormal(a, b)", lambda a, b: stats.lognorm(b, scale=np.exp(a))),
            ("Weibull(b, exp(a))", lambda a, b: stats.weibull_min(b, scale=np.exp(a))),
            ("Lomax(1 + b, exp(a))", lambda a, b: stats.lomax(1 + b, scale=np.exp(a))),
        ]
    )
    truth, count = law(dice.real(-1, 1), dice.real(0.7, 1.6)), dice.whole(15, 80)
    floors = np.round(truth.ppf(dice.rng.choice([0.05, 0.15, 0.3], count)), 3)
    limits = np.round(truth.ppf(dice.rng.choice([0.8, 0.95], count)), 3)
    paid = np.minimum(np.round(truth.isf(dice.rng.random(count) * truth.sf(floors)) - floors, 4) + 1e-4, limits)

    def log_density(a: Array, b: Array) -> Array:
        own = law(a[..., None], b[:, None])
        logs = np.where(paid < limits, own.logpdf(paid + floors), own.logsf(paid + floors)) - own.logsf(floors)
        return logs.sum(axis=2) + stats.norm.logpdf(a) + stats.lognorm.logpdf(b, 0.3)

    (a, b), log_evidence = _on_plane(log_density, [(-7, 7), (0.15, 7)], 150)
    layer = f"layer(Truncated({text}, low={floors.tolist()}), limit={limits.tolist()}, attach={floors.tolist()})"
    nodes = {"a": "Normal(0, 1)", "b": "LogNormal(0, 0.3)"}
    return Case(nodes, {"a": a, "b": b}, {}, log_evidence, observed=(layer, paid.tolist()), finest=1e-3)


def group_effects(dice: Dice) -> Case:
    """Groups with normal effects that are not conjugate to their counts, centred or not."""
    sizes = np.array([dice.whole(3, 30) for _ in range(dice.whole(4, 8))])
    text, law = dice.pick(
        [
            ("Poisson({} * exp({}))", lambda n, eta: stats.poisson(n * np.exp(eta))),
            ("Binomial({}, expit({}))", lambda n, eta: stats.binom(n, special.expit(eta))),
        ]
    )
    seen = law(sizes, dice.rng.normal(-0.5, dice.real(0.1, 0.8), len(sizes))).rvs(random_state=dice.rng)
    scores, step = np.linspace(-7, 7, 201, retstep=True)

    def log_density(level: Array, spread: Array) -> Array:
        effects, shares = level[..., None] + spread[:, None] * scores, stats.norm.pdf(scores) * step
        logs = sum(np.log(law(n, effects).pmf(k) @ shares + 1e-300) for n, k in zip(sizes, seen, strict=True))
        return logs + stats.norm.logpdf(level) - np.log(1.2)

    (level, spread), log_evidence = _on_plane(log_density, [(-6, 6), (0, 1.2)], 70)
    nodes, effect = {"level": "Normal(0, 1)", "spread": "Uniform(0, 1.2)"}, dice.pick(["centred", "not"])
    for i, size in enumerate(sizes):
        nodes[f"e{i}"] = "Normal(level, spread)" if effect == "centred" else "level + spread * Normal(0, 1)"
        nodes[f"k{i}"] = text.format(size, f"e{i}")
    evidence = {f"k{i}": int(k) for i, k in enumerate(seen)}
    return Case(nodes, {"level": level, "spread": spread}, evidence, log_evidence, finest=1e-3)


def many_coefficients(dice: Dice) -> Case:
    """A saturated regression with vague priors. Its cells are independent, however its coefficients are tangled."""
    count = dice.whole(4, 7)
    design = np.round(np.eye(count) + dice.rng.normal(0, 0.3, (count, count)) + dice.pick([0, 0, 2]), 2)
    line = " + ".join(f"b{k} * {design[:, k].tolist()}" for k in range(count))
    first = " + ".join(f"b{k} * ({design[0, k]})" for k in range(count))
    seen = np.array([dice.whole(3, 25) for _ in range(count)])
    text, cell, truth = dice.pick(
        [
            (f"Poisson(exp({line}))", f"exp({first})", stats.gamma(seen[0])),
            (f"Binomial(30, expit({line}))", f"expit({first})", stats.beta(seen[0], 30 - seen[0])),
        ]
    )
    nodes = {f"b{k}": "Normal(0, 1e5)" for k in range(count)} | {"cell": cell}
    return Case(nodes, {"cell": exact(truth)}, observed=(text, seen.tolist()), methods=("auto",), finest=1e-3)


KINDS = (censored_claims, group_effects, many_coefficients)
