"""The curve kernel, through the marginals built on it, against SciPy's laws and plain NumPy sums."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from pyddbp._results.accuracy import discrepancy, figures
from pyddbp._results.build import from_cells

INF = math.inf
LEVELS = np.concatenate([np.geomspace(0.001, 0.5, 40), 1 - np.geomspace(0.001, 0.5, 40)])
LAWS = {
    "offset normal": stats.norm(5e12, 5e5),
    "lognormal": stats.lognorm(2),
    "tiny singular gamma": stats.gamma(0.5, scale=1e-9),
    "arcsine": stats.beta(0.5, 0.5),
    "exponential": stats.expon(),
    "gumbel": stats.gumbel_r(),
    "weibull": stats.weibull_min(0.4),
    "bounded above": stats.weibull_max(1.5),
}


def far_isf(law, q):
    """SciPy 1.11 takes the lognormal's from 1 - q, which rounds to 1."""
    return math.exp(law.args[0] * stats.norm.isf(q)) if law.dist.name == "lognorm" else law.isf(q)


def quantile_error(marginal, law):
    exact = law.ppf(LEVELS)
    sizes = np.maximum(np.abs(exact - law.median()), law.ppf(0.75) - law.ppf(0.25))
    return np.max(np.abs(marginal.ppf(LEVELS) - exact) / sizes)


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_figures_match_scipy(discretize, law):
    marginal, x = discretize(law), law.ppf(LEVELS)
    assert quantile_error(marginal, law) < 2e-6
    assert marginal.cdf(x) == pytest.approx(LEVELS, rel=1e-5)
    assert marginal.sf(x) == pytest.approx(1 - LEVELS, rel=1e-5)
    assert marginal.pdf(x) == pytest.approx(law.pdf(x), rel=2e-4, abs=0)
    assert abs(marginal.mean() - law.mean()) < 1e-6 * law.std()
    assert marginal.std() == pytest.approx(law.std(), rel=1e-5, abs=0)
    assert marginal.support() == law.support()
    centre = law.median()
    tvar = integrate.quad(lambda s: (far_isf(law, 0.05 * math.exp(-s)) - centre) * math.exp(-s), 0, 60, epsabs=0)[0]
    assert marginal.tvar(0.95) - centre == pytest.approx(tvar, rel=1e-5, abs=0)
    assert marginal.error < 1e-4


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_error_falls_as_the_fourth_power(discretize, law):
    assert quantile_error(discretize(law, 48), law) > 100 * quantile_error(discretize(law, 192), law)


def test_far_tails_keep_relative_accuracy(discretize):
    marginal = discretize(stats.norm(), depth=13)
    assert marginal.sf(12.0) == pytest.approx(special.ndtr(-12), rel=1e-4, abs=0)
    assert marginal.ppf(1e-30) == pytest.approx(special.ndtri(1e-30), rel=1e-6)
    assert (marginal.cdf(1e300), marginal.cdf(-INF), marginal.pdf(INF)) == (1, 0, 0)


@pytest.mark.parametrize("known", [True, False])
def test_moments_of_power_laws(discretize, known):
    def pareto(shape):
        return discretize(stats.pareto(shape), tail_index=(INF, shape if known else 0))

    assert pareto(1.1).mean() == pytest.approx(11, rel=1e-5)
    assert pareto(1.1).tvar(0.99) == pytest.approx(11 * 100 ** (1 / 1.1), rel=1e-5)
    assert pareto(2.2).std() == pytest.approx(stats.pareto(2.2).std(), rel=1e-5)
    assert pareto(2.0).std() == pareto(1.0).mean() == pareto(0.9).tvar(0.5) == INF


def test_undefined_and_negative_divergence(discretize):
    cauchy = discretize(stats.cauchy(), depth=7, tail_index=(0, 0))
    assert math.isnan(cauchy.mean()) and math.isnan(cauchy.std())
    edges = -1 - np.append(np.geomspace(1e14, 1e-6, 150), 0)
    left = from_cells(edges, np.diff(-1 / edges), support=(-INF, -1), tail_index=(1, INF))
    assert left.mean() == -INF
    assert left.tvar(0.5) == pytest.approx(-2 * math.log(2), rel=1e-4)


def test_a_tail_that_the_cells_do_not_settle_shows_in_the_error(discretize):
    law = stats.lognorm(4)
    marginal = discretize(law, depth=7)
    assert marginal.error > 0.5 * abs(marginal.std() / law.std() - 1) > 1e-3
    assert discretize(law, depth=7, moments=law.stats()).error < 1e-4


def test_density_at_a_bound(discretize):
    assert discretize(stats.expon(scale=2)).pdf([-1e-9, 0]) == pytest.approx([0, 0.5], rel=1e-4)
    assert discretize(stats.gamma(0.5)).pdf(0) == INF
    assert discretize(stats.gamma(3)).pdf(0) == 0


@pytest.mark.parametrize("cells", [1, 2, 3, 10])
def test_uniform_is_exact(cells):
    marginal = from_cells(np.linspace(2, 5, cells + 1), np.ones(cells), support=(2, 5))
    assert marginal.ppf(LEVELS) == pytest.approx(2 + 3 * LEVELS, rel=1e-12)
    assert (marginal.mean(), marginal.var(), marginal.tvar(0.9)) == pytest.approx((3.5, 0.75, 4.85), rel=1e-7)


def test_breaks_and_gaps():
    edges, masses = np.array([0.0, 1, 2, 5, 6, 8]), np.array([0.1, 0.4, 0, 0.3, 0.2])
    marginal = from_cells(edges, masses, breaks=edges, support=(0, 8))
    exact, x = stats.rv_histogram((masses, edges), density=False), np.linspace(-0.95, 8.95, 100)
    assert marginal.cdf(x) == pytest.approx(exact.cdf(x))
    assert marginal.pdf(x) == pytest.approx(exact.pdf(x))
    assert marginal.var() == pytest.approx(exact.var())
    assert marginal.median() == 2


def test_far_modes_of_very_different_widths():
    parts, scores = [stats.norm(0, 1e-3), stats.norm(1e6, 1e4)], np.linspace(-7, 7, 60)
    edges = np.concatenate([part.mean() + part.std() * scores for part in parts])
    marginal = from_cells(edges, np.diff(0.3 * parts[0].cdf(edges) + 0.7 * parts[1].cdf(edges)))
    assert marginal.ppf(0.3 * 0.8) == pytest.approx(parts[0].ppf(0.8), rel=1e-4)
    assert marginal.ppf(0.3 + 0.7 * 0.2) == pytest.approx(parts[1].ppf(0.2), abs=1)
    assert marginal.mean() == pytest.approx(7e5, rel=1e-7)


def test_a_rare_far_mode_is_kept():
    edges = np.concatenate([np.linspace(-8, 8, 60), 1e7 + np.linspace(-5, 5, 30)])
    masses = np.diff(special.ndtr(edges)) + 3e-9 * np.diff(special.ndtr(edges - 1e7))
    marginal = from_cells(edges, masses)
    assert (marginal.mean(), marginal.var()) == pytest.approx((0.03, 1 + 3e5), rel=1e-3)


def test_slivers_and_noise_do_no_harm():
    edges = np.sort(np.concatenate([np.linspace(-7, 7, 65), np.linspace(-7, 7, 65)[20:45:3] + 2e-8]))
    masses = np.diff(special.ndtr(edges))
    masses[np.diff(edges) < 1e-7] *= 1 + 1e-4
    assert quantile_error(from_cells(edges, masses), stats.norm()) < 2e-5


@pytest.mark.parametrize("step", [1.0, 0.1, 250.0])
@pytest.mark.parametrize("law", [stats.poisson(3), stats.poisson(2e4), stats.nbinom(0.7, 0.002), stats.binom(9, 0.4)])
def test_lattices(law, step):
    low, high = law.support()
    edges = np.unique(np.append(law.ppf(special.ndtr(np.linspace(-7.5, 7.5, 129))) + 0.5, max(law.ppf(1e-15), 0) - 0.5))
    masses = np.where(law.cdf(edges[1:]) < 0.5, np.diff(law.cdf(edges)), -np.diff(law.sf(edges)))
    marginal = from_cells(edges * step, masses, step=step, support=(low * step, high * step))
    points = np.unique(law.ppf(LEVELS))
    assert marginal.pmf(points * step) == pytest.approx(law.pmf(points), rel=3e-4)
    assert marginal.cdf((points + 0.9) * step) == pytest.approx(law.cdf(points), rel=1e-5)
    assert not marginal.pmf((points + 0.5) * step).any()
    assert np.array_equal(marginal.ppf(marginal.cdf(points * step)), points * step)
    assert np.array_equal(marginal.isf(marginal.sf(points * step)), points * step)
    assert (marginal.mean() / step, marginal.std() / step) == pytest.approx((law.mean(), law.std()), rel=1e-6)
    every, start = np.arange(1e5), law.ppf(0.9)
    tvar = start + np.maximum(every - start, 0) @ law.pmf(every) / 0.1
    assert marginal.tvar(0.9) / step == pytest.approx(tvar, rel=1e-6)


@pytest.mark.parametrize("step", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(4))
def test_moments_match_plain_sums_over_the_same_curve(seed, step):
    rng = np.random.default_rng(seed)
    edges = np.append(0, rng.integers(1, 120, 9)).cumsum() - step / 2
    support = (0, edges[-1] - step / 2)
    marginal = from_cells(edges, rng.uniform(0.3, 1, 9) * np.diff(edges), step=step, support=support)
    fine = np.arange(edges[0], edges[-1] + 1e-4, step or 1 / 512)
    values, masses = (fine[1:] + fine[:-1]) / 2, np.diff(marginal.cdf(fine))
    mean, start = values @ masses, marginal.ppf(0.7)
    assert (marginal.mean(), marginal.var()) == pytest.approx((mean, (values - mean) ** 2 @ masses), rel=1e-6)
    assert marginal.tvar(0.7) == pytest.approx(start + np.maximum(values - start, 0) @ masses / 0.3, rel=1e-6)


@st.composite
def marginals(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    cells, step = draw(st.sampled_from([1, 2, 3, 4, 7, 30])), draw(st.sampled_from([0.0, 0.0, 1.0]))
    widths = 10 ** rng.uniform(-draw(st.sampled_from([0, 1, 7])), 2, cells)
    edges = np.append(0, np.ceil(widths) if step else widths).cumsum() - draw(st.sampled_from([0, 30])) - step / 2
    masses = 10 ** rng.uniform(-draw(st.sampled_from([1, 5, 40, 300])), 0, cells) * (rng.random(cells) > 0.2)
    masses[rng.integers(cells)] = 1
    atoms = np.round(rng.normal(0, 50, draw(st.integers(0, 3))))
    outside = [draw(st.sampled_from([0, 3, INF])) for _ in range(2)]
    return from_cells(
        edges,
        masses,
        atoms=atoms,
        atom_masses=rng.random(len(atoms)),
        breaks=edges[rng.random(cells + 1) < 0.2],
        support=(edges[0] + step / 2 - outside[0], edges[-1] - step / 2 + outside[1]),
        step=step,
        beyond=tuple(draw(st.sampled_from([0, 1e-12, 1e-3])) * (room > 0) for room in outside),
    )


@settings(derandomize=True, deadline=None, max_examples=80)
@given(marginals(), marginals())
def test_any_cells_give_a_coherent_law(marginal, other):
    levels = np.linspace(0, 1, 101)
    quantiles, (low, high) = marginal.ppf(levels), marginal.support()
    slack = 1e-9 * (1 + np.abs(quantiles[1:-1]))
    assert (quantiles[0], quantiles[-1]) == (low, high)
    assert np.all(np.diff(quantiles) >= 0)
    assert np.all(marginal.cdf(quantiles[1:-1] + slack) >= levels[1:-1] - 1e-9)
    assert np.all(marginal.cdf(quantiles[1:-1] - slack) <= levels[1:-1] + 1e-9)
    x = np.linspace(-200, 1000, 500)
    assert np.all(np.diff(marginal.cdf(x)) >= -1e-15)
    assert marginal.cdf(x) + marginal.sf(x) == pytest.approx(1)
    assert np.all(marginal.pdf(x) >= 0)
    assert low <= marginal.mean() <= high and 0 <= marginal.var() < INF
    assert np.all(marginal.tvar(levels[1:]) >= quantiles[1:])
    assert marginal.error >= 0
    assert discrepancy(marginal, marginal) == 0
    assert discrepancy(marginal, other) >= 0
    values, allowed = figures(other, marginal)
    assert np.isfinite(values).all() and np.isfinite(allowed).all() and (allowed > 0).all()


def test_noise_beyond_a_cliff_does_not_make_its_last_cell_a_tail():
    masses = np.concatenate([np.full(50, 0.02), np.zeros(9), [1e-25, 1e-26]])
    marginal = from_cells(np.arange(62.0), masses, breaks=[50], support=(0, INF))
    assert marginal.sf([49, 50]) == pytest.approx([0.02, 1.1e-25], rel=1e-9, abs=0)
