"""Tables of events, policies and loans, and claims whose shape is uncertain."""

from __future__ import annotations

import numpy as np
from scipy import interpolate, special, stats

from calibration.case import Case
from calibration.families import Dice, rounded
from calibration.laws import Array, Histogram, Law, enumerated, mixed, points, simulated

BFE = ("bfe",)
CELLS = 2**15
#: Years of plain simulation, which judge about one part in a hundred.
YEARS, SIMULATED = 200_000, 1e-2
#: A fine rule over a standard normal cause.
SCORES = np.linspace(-7, 7, 141)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


def _column(values: Array) -> tuple[Array, str]:
    """Rounded as a file would hold it, and its text."""
    kept = [rounded(value) for value in values]
    return np.array(kept), str(kept)


def _convolved(amounts: Array, chances: Array) -> Array:
    """The masses of a sum of whole amounts, for each row of chances, one term after another."""
    masses = np.zeros((*chances.shape[:-1], int(amounts.sum()) + 1))
    masses[..., 0], top = 1, 1
    for amount, chance in zip(amounts.astype(int), np.moveaxis(chances, -1, 0)[..., None], strict=True):
        moved = masses[..., :top] * chance
        masses[..., :top] -= moved
        masses[..., amount : top + amount] += moved
        top += amount
    return masses


def _on_integers(masses: Array, step: float = 1.0) -> Law:
    kept = np.flatnonzero(masses > 1e-18)
    return points(step * kept, masses[kept])


def _from_transform(transform: Array, step: float, none: float) -> Law:
    # The ripples from the frequencies that were left out cancel, as long as the negative ones are kept.
    masses = np.fft.irfft(transform - none)
    return Histogram(np.maximum(step * (np.arange(CELLS + 1) - 0.5), 0), masses, [0], [none])


def whole_amounts(dice: Dice) -> Case:
    """Policies that pay or not, as a list or written out, against exact convolution."""
    rng, size = dice.rng, int(dice.size(12, 400))
    amounts = np.ceil(rng.lognormal(np.log(dice.size(2, 100)), dice.real(0.2, 1), size))
    chances, text = _column(np.minimum(dice.size(0.002, 0.5) * rng.lognormal(0, 0.7, size), 0.97))
    unit = dice.pick([1, 1000])
    terms = [f"{unit * amount} * Bernoulli({chance})" for amount, chance in zip(amounts, chances, strict=True)]
    total = dice.pick([f"sum({(unit * amounts).tolist()} * Bernoulli({text}))", " + ".join(terms)])
    return Case({"s": total}, {"s": _on_integers(_convolved(amounts, chances), unit)}, methods=BFE, finest=1e-4)


def unlike_policies(dice: Dice) -> Case:
    """Gamma claims of unlike scales, against the product of their characteristic functions."""
    rng, size, shape = dice.rng, int(dice.size(20, 600)), dice.size(4, 8)
    (scales, scale_text), spread = _column(rng.lognormal(1, dice.real(0.1, 0.7), size)), rng.uniform(0.3, 1, size)
    chances, chance_text = _column(dice.size(0.01, 0.9) * spread)
    mean, sd = shape * chances @ scales, np.sqrt(shape * (shape + 1) * chances @ scales**2)
    step = (mean + 12 * sd + (25 + 4 * shape) * scales.max()) / CELLS
    frequencies, none = 2 * np.pi * np.arange(2048) / (CELLS * step), np.prod(1 - chances)
    transform = np.full(CELLS // 2 + 1, none, dtype=complex)
    transform[:2048] = np.prod(1 - chances + chances * (1 + 1j * np.outer(frequencies, scales)) ** -shape, axis=1)
    total = f"sum(Bernoulli({chance_text}) * Gamma({shape}, {scale_text}))"
    return Case({"s": total}, {"s": _from_transform(transform, step, none)}, methods=BFE, finest=1e-3)


def limited_policies(dice: Dice) -> Case:
    """A deductible and a limit on each policy, against plain simulation."""
    rng, size = dice.rng, int(dice.size(12, 60))
    (chances, chance_text), (mu, mu_text) = _column(rng.uniform(0.02, 0.3, size)), _column(rng.normal(3, 0.5, size))
    limits, attach, sigma = rng.choice([30.0, 50.0, 100.0], size), dice.pick([0, 5]), dice.size(0.5, 1.5)
    losses = sum(
        (rng.random(YEARS) < chance) * np.clip(rng.lognormal(own, sigma, YEARS) - attach, 0, limit)
        for chance, own, limit in zip(chances, mu, limits, strict=True)
    )
    claim = f"layer(LogNormal({mu_text}, {sigma}), limit={limits.tolist()}, attach={attach})"
    total = f"sum(Bernoulli({chance_text}) * {claim})"
    return Case({"s": total}, {"s": simulated(losses)}, methods=BFE, finest=SIMULATED)


def event_table(dice: Dice) -> Case:
    """Events with beta damage ratios, against plain simulation."""
    rng, size, rate = dice.rng, int(dice.size(30, 1000)), dice.size(0.3, 10)
    shares, exposures = rng.dirichlet(np.ones(size)), _column(rng.lognormal(3, dice.real(0.3, 1.2), size))
    (a, a_text), (b, b_text) = _column(rng.uniform(0.4, 4, size)), _column(rng.uniform(0.8, 20, size))
    year = np.repeat(np.arange(YEARS), rng.poisson(rate, YEARS))
    event = rng.choice(size, len(year), p=shares)
    losses = np.bincount(year, exposures[0][event] * rng.beta(a[event], b[event]), YEARS)
    total = f"Compound(Poisson({rate}), Mixture({shares.tolist()}, {exposures[1]} * Beta({a_text}, {b_text})))"
    return Case({"s": total}, {"s": simulated(losses)}, methods=BFE, finest=SIMULATED)


def loan_book(dice: Dice) -> Case:
    """Vasicek's model, forwards or from a bad year, against exact convolution at each value of the economy."""
    rng, size, rho = dice.rng, int(dice.size(20, 150)), dice.size(0.05, 0.3)
    amounts, (chances, text) = rng.integers(1, 9, size), _column(dice.size(0.003, 0.05) * rng.choice([0.5, 1, 3], size))
    defaults = special.ndtr((special.ndtri(chances) - rho**0.5 * SCORES[:, None]) / (1 - rho) ** 0.5)
    chance = f"cdf(Normal(0, 1), (ppf(Normal(0, 1), {text}) - sqrt({rho}) * z) / sqrt(1 - {rho}))"
    nodes = {"z": "Normal(0, 1)", "s": f"sum({amounts.tolist()} * Bernoulli({chance}))"}
    masses = _convolved(amounts, defaults)
    if dice.pick([True, False]):
        return Case(nodes, {"s": _on_integers(WEIGHTS @ masses)}, methods=BFE, finest=1e-4)
    bound = int((WEIGHTS @ masses).cumsum().searchsorted(dice.real(0.8, 0.999)))
    likelihood, edges = np.maximum(masses[:, bound + 1 :].sum(axis=1), 1e-300), np.linspace(-7, 7, 14_001)
    middles = (edges[1:] + edges[:-1]) / 2
    posterior = stats.norm.pdf(middles) * np.exp(interpolate.CubicSpline(SCORES, np.log(likelihood))(middles))
    seen = {"s": {"above": bound + 0.5}}
    return Case(nodes, {"z": Histogram(edges, posterior)}, seen, np.log(WEIGHTS @ likelihood), methods=BFE, finest=1e-4)


def uncertain_shape(dice: Dice) -> Case:
    """Gamma claims whose shape and rate are uncertain. Given the shape and the count, the total is a gamma."""
    sigma, shape, rate, prior = dice.size(0.05, 0.25), dice.size(1, 4), dice.size(0.5, 6), dice.size(3, 50)
    nodes = {
        "k": f"LogNormal(log({shape}), {sigma})",
        "rate": f"Gamma({prior}, {rate} / {prior})",
        "s": "Compound(Poisson(rate), Gamma(k, 1))",
    }
    count = stats.nbinom(prior, prior / (prior + rate))
    n, masses = enumerated(count)
    weights = np.outer(masses, 4 * WEIGHTS[::4])[n > 0]
    kept, shapes = weights > 1e-13, np.outer(n[n > 0], shape * np.exp(sigma * SCORES[::4]))
    return Case(
        nodes, {"s": mixed(weights[kept], stats.gamma(shapes[kept]), zero=count.pmf(0))}, methods=BFE, finest=1e-3
    )


KINDS = (whole_amounts, unlike_policies, limited_policies, event_table, loan_book, uncertain_shape)
