"""Tables of events, policies and loans, against exact convolution, characteristic functions and closed forms."""

import itertools

import numpy as np
import pytest
from engines.checks import assert_chances, assert_matches, model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pyddbp as bp
from pyddbp._kernels import generating, pooling

LEVELS = np.array([1e-4, 0.01, 0.2, 0.5, 0.9, 0.995, 1 - 1e-4])


def total_of(expression, **options):
    result = model_of(total=expression).infer(**options)
    assert result.converged
    assert result.method == "bfe"
    return result["total"]


def convolved(amounts, chances):
    masses = np.ones(1)
    for amount, chance in zip(amounts, chances, strict=True):
        masses = np.r_[(1 - chance) * masses, np.zeros(amount)] + np.r_[np.zeros(amount), chance * masses]
    return masses


def inverted(transform, length):
    """Points, and the distribution function there, of a smooth law on [0, length] (Gil-Pelaez's series)."""
    frequencies, x = 2 * np.pi * (np.arange(150) + 0.5) / length, np.linspace(0, length, 400)
    terms = np.exp(-1j * np.outer(x, frequencies)) * transform(frequencies[:, None]) / frequencies
    return x, 0.5 - 2 / length * terms.imag.sum(axis=1)


def test_the_product_kernel_against_numpy():
    rng = np.random.default_rng(0)
    u = 0.3 * rng.random((5, 1)) * np.expm1(2j * np.pi * rng.random((5, 40)))
    exponents, found = np.array([1, 2, 7, 12.5, 5000.0]), np.ones(40, dtype=complex)
    u[-1] *= 1e-4
    generating.product(u.view(float), exponents, found.view(float))
    assert found == pytest.approx(np.prod((1 + u) ** exponents[:, None], axis=0), abs=1e-12)


def test_levels_are_multiplied_as_polynomials():
    rng = np.random.default_rng(0)
    levels, z = rng.normal(size=(4, 12)).view(complex), rng.normal(size=12).view(complex)
    factor = np.array([0.5 + 0.2 * z, 0 * z, 0.1 * z**3, 0 * z])
    expected = [np.convolve(own, other)[:4] for own, other in zip(levels.T, factor.T, strict=True)]
    generating.multiply_levels(levels.view(float), z.view(float), np.array([[0, 0.5, 0], [1, 0.2, 0], [3, 0.1, 2]]))
    assert pytest.approx(np.array(expected)) == levels.T


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 300), st.floats(1e-3, 10), st.integers(1, 50))
def test_pools_report_their_scatter(size, tolerance, most):
    table = np.random.default_rng(size).random((size, 5)) + 0.01
    order, starts, scatter = pooling.halve(table.copy(), tolerance, most)
    pools = [(own[:, :4], own[:, 4]) for own in np.split(table[order], starts[1:])]
    expected = sum(w @ np.square(x - np.average(x, axis=0, weights=w)).sum(axis=1) for x, w in pools)
    assert sorted(order) == list(range(size))
    assert scatter == pytest.approx(expected, abs=1e-9)
    assert scatter <= tolerance or len(starts) == most


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(2, 300), st.sampled_from([0.01, 0.2, 0.99]), st.integers(2, 30))
def test_policies_of_whole_amounts(size, highest, largest):
    rng = np.random.default_rng(size)
    amounts, chances = rng.integers(1, largest + 1, size), rng.uniform(highest / 4, highest, size)
    total, masses = total_of(bp.sum(amounts * bp.Bernoulli(chances))), convolved(amounts, chances)
    assert_chances(total.cdf(np.arange(len(masses))), masses.cumsum())
    assert_chances(total.pmf(np.arange(len(masses))), masses)


def test_amounts_in_cents_keep_their_point_masses():
    rng = np.random.default_rng(1)
    amounts, chances = rng.lognormal(10, 1, 12).round(2), rng.uniform(0.05, 0.8, 12)
    pays = np.array(list(itertools.product([0, 1], repeat=12)))
    total = total_of(bp.sum(amounts * bp.Bernoulli(chances)))
    assert total.pmf(pays @ amounts) == pytest.approx(np.where(pays, chances, 1 - chances).prod(axis=1), abs=1e-12)


def test_a_few_event_losses_need_no_rounding():
    losses, shares = np.array([412337.0, 1288451, 2750913, 5104277, 9930562, 18420119]), np.arange(6, 0, -1) / 21
    counts = np.array(list(itertools.product(*(range(most) for most in (9, 8, 8, 7, 6, 5)))))
    values, masses = counts @ losses, stats.poisson.pmf(counts, 2 * shares).prod(axis=1)
    x = np.geomspace(1e6, 6e7, 20)
    total = total_of(bp.Compound(bp.Poisson(2), bp.Empirical(losses, shares)))
    assert_chances(total.cdf(x), (values <= x[:, None]) @ masses)


@pytest.mark.parametrize(
    ("entry", "factor"),
    [
        (lambda p, s: bp.Bernoulli(p) * bp.Gamma(2, s), lambda p, claim: 1 - p + p * claim),
        (lambda p, s: bp.where(bp.Bernoulli(p), s * bp.Gamma(2, 1), 0), lambda p, claim: 1 - p + p * claim),
        (lambda p, s: bp.Compound(bp.Poisson(p), bp.Gamma(2, s)), lambda p, claim: np.exp(p * (claim - 1))),
        (
            lambda p, s: bp.Compound(bp.Binomial(2, p / 2), bp.Gamma(2, s)),
            lambda p, claim: (1 + p / 2 * (claim - 1)) ** 2,
        ),
    ],
    ids=["bernoulli", "where", "poisson", "binomial"],
)
def test_policies_with_gamma_claims(entry, factor):
    rng = np.random.default_rng(2)
    chances, scales = rng.uniform(0.01, 0.1, 1000), rng.lognormal(0, 0.5, 1000)
    x, expected = inverted(lambda w: factor(chances, (1 - 1j * w * scales) ** -2).prod(axis=1), 400)
    assert_chances(total_of(bp.sum(entry(chances, scales))).cdf(x), expected)


@pytest.mark.parametrize("size", [30, 1100])
def test_unlike_shapes_add_up_to_one_gamma(size):
    shapes = np.random.default_rng(3).uniform(0.5, 2, size)
    assert_matches(total_of(bp.sum(bp.Gamma(shapes, 3))), stats.gamma(shapes.sum(), scale=3))


def test_limits_and_deductibles_give_point_masses():
    chances, means, limits = np.linspace(0.02, 0.2, 12), np.linspace(5, 30, 12), 20 + np.sqrt(np.arange(12) + 0.5)
    total = total_of(bp.sum(bp.Bernoulli(chances) * bp.layer(bp.Exponential(mean=means), limit=limits, attach=2)))
    pays, capped = chances * np.exp(-2 / means), chances * np.exp(-(2 + limits) / means)
    none, odds = np.prod(1 - pays), capped / (1 - pays)
    assert total.pmf([0, limits[3], limits[3] + limits[7]]) == pytest.approx(
        none * np.array([1, odds[3], odds[3] * odds[7]])
    )
    assert total.mean() == pytest.approx(means @ (pays - capped), rel=1e-6)


@pytest.mark.parametrize("writing", ["plus", "sum", "nodes", "partial sums", "inside a formula"])
def test_a_long_sum_is_the_same_however_it_is_written(writing):
    amounts, chances = np.arange(3, 23), np.linspace(0.05, 0.6, 20).round(3)
    terms = [f"{amount} * Bernoulli({chance})" for amount, chance in zip(amounts, chances, strict=True)]
    named = {f"x{k}": term for k, term in enumerate(terms)}
    partial = {f"s{k}": f"s{k - 1} + x{k}" if k else "x0 + 0" for k in range(20)}
    nodes = {
        "plus": {"total": " + ".join(terms)},
        "sum": {"total": f"sum([{', '.join(terms)}])"},
        "nodes": named | {"total": " + ".join(named)},
        "partial sums": named | partial | {"total": "s19 + 0"},
        "inside a formula": {"total": f"max({' + '.join(terms)}, 0)"},
    }[writing]
    result, masses = model_of(**nodes).infer(query="total"), convolved(amounts, chances)
    assert result.diagnostics["variables"] <= 3
    assert result["total"].cdf(np.arange(len(masses))) == pytest.approx(masses.cumsum(), abs=1e-9)


def test_a_term_that_is_used_again_stays_one_variable():
    named = {f"x{k}": f"Bernoulli({0.1 + 0.02 * k:.2f})" for k in range(14)}
    model = model_of(**named, total=" + ".join(named), others="total - x0")
    masses = convolved(np.ones(13, dtype=int), 0.12 + 0.02 * np.arange(13))
    assert model.infer(query="others")["others"].pmf(np.arange(14)) == pytest.approx(masses, abs=1e-9)
    assert model.infer({"total": 0}, query="x5")["x5"].pmf(0) == pytest.approx(1)


@pytest.mark.parametrize("size", [5, 400])
def test_an_event_table(size):
    rng = np.random.default_rng(4)
    shares, exposures = rng.dirichlet(np.ones(size)), rng.lognormal(3, 1, size)
    a, b = rng.uniform(0.2, 4, size), rng.uniform(0.7, 20, size)
    event = bp.Mixture(shares, exposures * bp.Beta(a, b))
    largest = total_of(bp.Largest(bp.Poisson(3), event))
    x = np.r_[np.geomspace(1e-3, exposures.max(), 200), exposures[:5]]
    assert_chances(largest.cdf(x), np.exp(-3 * stats.beta.sf(x[:, None] / exposures, a, b) @ shares))
    total = total_of(bp.Compound(bp.Poisson(3), event))
    first, second = exposures * a / (a + b), exposures**2 * a * (a + 1) / (a + b) / (a + b + 1)
    assert (total.mean(), total.var()) == pytest.approx((3 * shares @ first, 3 * shares @ second), rel=3e-4)


def test_a_table_with_a_cause_runs_backwards_and_feeds_other_nodes():
    amounts, chances = np.arange(1, 21), np.linspace(0.01, 0.1, 20)
    model = model_of(stress="Mixture([0.9, 0.1], [1, 4])")
    total = model.add("total", bp.sum(amounts * bp.Bernoulli(model["stress"] * chances)))
    model.add("ceded", bp.layer(total, limit=30, attach=40))
    calm, stressed = 0.9 * convolved(amounts, chances), 0.1 * convolved(amounts, 4 * chances)
    ceded = model.infer(query="ceded")["ceded"]
    assert ceded.mean() == pytest.approx((calm + stressed) @ np.clip(np.arange(len(calm)) - 40, 0, 30), rel=1e-3)
    stress = model.infer({"total": 50}, query="stress")["stress"]
    assert stress.pmf(4) == pytest.approx(stressed[50] / (calm + stressed)[50], rel=1e-3)


def test_a_table_is_a_margin_of_a_copula():
    shapes = np.linspace(1, 2, 15)
    model = bp.Model()
    model.add(
        ["book", "other"], bp.GaussianCopula([bp.sum(bp.Gamma(shapes, 1)), bp.Normal(0, 1)], [[1, 0.6], [0.6, 1]])
    )
    book = model.infer({"other": 1.0}, query="book")["book"]
    expected = stats.gamma(shapes.sum()).ppf(special.ndtr(0.6 + 0.8 * special.ndtri(LEVELS[1:-1])))
    assert book.ppf(LEVELS[1:-1]) == pytest.approx(expected, abs=0.01)


def test_a_chance_out_of_range_in_one_entry_is_an_error():
    model = model_of(stress="Mixture([0.9, 0.1], [1, 4])")
    model.add("total", bp.sum(np.arange(1, 21) * bp.Bernoulli(model["stress"] * np.linspace(0.01, 0.3, 20))))
    with pytest.raises(bp.ModelError, match="total"):
        model.infer(query="total")


def test_many_policies_at_round_limits_keep_every_point_mass():
    random = np.random.default_rng(5)
    chances, mus = random.uniform(0.05, 0.3, 32).round(3), random.uniform(2, 4, 32).round(2)
    limits, wanted = random.choice([3, 5, 10], 32), np.eye(1, 60)[0]
    for chance, mu, limit in zip(chances, mus, limits, strict=True):
        at_limit = chance * stats.lognorm(1.4, scale=np.exp(mu)).sf(10 * limit)
        wanted = (1 - chance) * wanted + at_limit * np.append(np.zeros(limit), wanted[:-limit])
    sizes = f"min(LogNormal({mus.tolist()}, 1.4), {(10 * limits).tolist()})"
    total = model_of(s=f"sum(Bernoulli({chances.tolist()}) * {sizes})").infer()["s"]
    assert total.pmf(10.0 * np.arange(60)) == pytest.approx(wanted, abs=1e-8)
