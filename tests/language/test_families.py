"""The families' formulas, against scipy.stats and against one another far in the tails."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pyddbp._laws.families import FAMILIES, EmpiricalFamily, TruncatedFamily

CONTINUOUS = [
    ("Normal", (1.0, 2.0), stats.norm(1, 2)),
    ("Logistic", (1.0, 2.0), stats.logistic(1, 2)),
    ("Gumbel", (1.0, 2.0), stats.gumbel_r(1, 2)),
    ("StudentT", (3.5, 1.0, 2.0), stats.t(3.5, 1, 2)),
    ("StudentT", (1.5, 0.0, 1.0), stats.t(1.5)),
    ("StudentT", (300.0, 0.0, 1.0), stats.t(300)),
    ("LogNormal", (0.5, 1.5), stats.lognorm(1.5, scale=np.exp(0.5))),
    ("Gamma", (2.5, 3.0), stats.gamma(2.5, scale=3)),
    ("Gamma", (0.5, 3.0), stats.gamma(0.5, scale=3)),
    ("ChiSquared", (5.0,), stats.chi2(5)),
    ("InverseGamma", (3.5, 2.0), stats.invgamma(3.5, scale=2)),
    ("InverseGaussian", (2.0, 3.0), stats.invgauss(2 / 3, scale=3)),
    ("InverseGaussian", (5.0, 0.1), stats.invgauss(50, scale=0.1)),
    ("Exponential", (2.0,), stats.expon(scale=2)),
    ("Weibull", (1.7, 2.0), stats.weibull_min(1.7, scale=2)),
    ("Lomax", (2.5, 3.0), stats.lomax(2.5, scale=3)),
    ("Pareto", (1.5, 3.0), stats.pareto(1.5, scale=3)),
    ("GPD", (0.3, 2.0, 1.0), stats.genpareto(0.3, 1, 2)),
    ("GPD", (0.0, 2.0, 0.0), stats.expon(0, 2)),
    ("GPD", (-0.4, 2.0, 0.0), stats.genpareto(-0.4, 0, 2)),
    ("Burr", (2.0, 1.5, 3.0), stats.burr12(2, 1.5, scale=3)),
    ("Beta", (2.0, 3.5), stats.beta(2, 3.5)),
    ("Beta", (30.0, 5.0), stats.beta(30, 5)),
    ("Uniform", (0.0, 3.0), stats.uniform(0, 3)),
    ("Triangular", (0.0, 1.0, 4.0), stats.triang(0.25, 0, 4)),
    ("Triangular", (0.0, 0.0, 4.0), stats.triang(0, 0, 4)),
    ("Triangular", (-4.0, 0.0, 0.0), stats.triang(1, -4, 4)),
    ("PERT", (0.0, 1.0, 4.0, 4.0), stats.beta(2, 4, 0, 4)),
    ("PERT", (0.0, 1.0, 4.0, 10.0), stats.beta(3.5, 8.5, 0, 4)),
    ("Cauchy", (1.0, 2.0), stats.cauchy(1, 2)),
    ("Laplace", (1.0, 2.0), stats.laplace(1, 2)),
]
DISCRETE = [
    ("DiscreteUniform", (-3.0, 9.0), stats.randint(-3, 10)),
    ("Bernoulli", (0.3,), stats.bernoulli(0.3)),
    ("Binomial", (40.0, 0.3), stats.binom(40, 0.3)),
    ("Poisson", (0.01,), stats.poisson(0.01)),
    ("Poisson", (900.0,), stats.poisson(900)),
    ("Geometric", (0.05,), stats.geom(0.05, loc=-1)),
    ("NegativeBinomial", (0.4, 0.02), stats.nbinom(0.4, 0.02)),
    ("NegativeBinomial", (50.0, 0.7), stats.nbinom(50, 0.7)),
]
LEVELS = np.array([1e-5, 0.011, 0.23, 0.51, 0.93, 1 - 1e-5])
FAR = 10.0 ** -np.array([8, 12, 20, 50, 100, 200, 300])


@pytest.fixture(autouse=True)
def _silence_numpy_as_the_engines_do():
    with np.errstate(all="ignore"):
        yield


def test_every_family_is_covered():
    assert {case[0] for case in CONTINUOUS + DISCRETE} | {"MBBEFD"} == set(FAMILIES)


@pytest.mark.parametrize(("b", "g"), [(9.0, 7.7), (0.2, 992.0), (0.1, 10.0), (1.0, 5.0), (1 + 1e-12, 5.0), (3.0, 1.0)])
def test_mbbefd_follows_bernegger(b, g):
    family, x = FAMILIES["MBBEFD"], np.array([1e-3, 0.2, 0.7, 0.999])
    above = 1 / (1 + (g - 1) * x) if abs(b - 1) < 1e-9 else (1 - b) / ((g - 1) * b ** (1 - x) + 1 - g * b)
    assert_allclose(family.sf(x, b, g), above, rtol=1e-9)
    assert_allclose(family.cdf(x, b, g), 1 - above, atol=1e-11)
    assert family.sf(family.cap, b, g) == pytest.approx(1 / g)
    slope = (family.cdf(x + 1e-7, b, g) - family.cdf(x - 1e-7, b, g)) / 2e-7
    assert_allclose(np.exp(family.logpdf(x, b, g)), slope, rtol=1e-5)
    assert_allclose(family.cdf(family.ppf(LEVELS, b, g), b, g), LEVELS, rtol=1e-9)
    assert_allclose(family.sf(family.isf(LEVELS, b, g), b, g), LEVELS, rtol=1e-9)


@pytest.mark.parametrize(("name", "parameters", "reference"), CONTINUOUS + DISCRETE)
def test_formulas_match_scipy(name, parameters, reference):
    family = pickle.loads(pickle.dumps(FAMILIES[name]))
    x = np.concatenate([reference.ppf(LEVELS), [-7.5, -0.5, 0.5, 7.5]])
    assert family.valid(*parameters)
    assert_allclose(family.support(*parameters), reference.support())
    assert_allclose(family.cdf(x, *parameters), reference.cdf(x), rtol=1e-9)
    assert_allclose(family.sf(x, *parameters), reference.sf(x), rtol=1e-9)
    log_density = reference.logpmf if family.discrete else reference.logpdf
    assert_allclose(family.logpdf(x, *parameters), log_density(x), rtol=1e-9, atol=1e-11)
    assert_allclose(family.ppf(LEVELS, *parameters), reference.ppf(LEVELS), rtol=1e-7)
    assert_allclose(family.isf(LEVELS, *parameters), reference.isf(LEVELS), rtol=1e-7)
    assert_allclose(family.at_score(special.ndtri(LEVELS), *parameters), reference.ppf(LEVELS), rtol=1e-7)
    assert_allclose(family.moments(*parameters), reference.stats("mv"), rtol=1e-9)


@pytest.mark.parametrize(("name", "parameters"), [case[:2] for case in CONTINUOUS + DISCRETE])
def test_infinities_scalars_and_nan_parameters(name, parameters):
    family, ends = FAMILIES[name], np.array([-np.inf, np.inf])
    assert_array_equal(family.cdf(ends, *parameters), [0, 1])
    assert_array_equal(family.sf(ends, *parameters), [1, 0])
    assert_array_equal(family.logpdf(ends, *parameters), [-np.inf, -np.inf])
    assert_allclose([family.ppf(p, *parameters) for p in (0.0, 1.0)], family.support(*parameters), atol=1e-15)
    assert_allclose([family.isf(p, *parameters) for p in (1.0, 0.0)], family.support(*parameters), atol=1e-15)
    for method in (family.cdf, family.sf, family.logpdf):
        assert [method(x, *parameters) for x in (0.0, 1.0)] == pytest.approx(method(np.arange(2.0), *parameters))
    rows = [np.array([[value], [np.nan]]) for value in parameters]
    assert_array_equal(family.valid(*rows), [[True], [False]])
    assert_allclose(family.ppf(LEVELS, *rows)[0], family.ppf(LEVELS, *parameters), rtol=1e-13)


@pytest.mark.parametrize(("name", "parameters"), [case[:2] for case in CONTINUOUS] + [("Gamma", (1e7, 1.0))])
def test_far_tails_invert(name, parameters):
    family = FAMILIES[name]
    for tail, inverse, end in zip(
        (family.cdf, family.sf), (family.ppf, family.isf), family.support(*parameters), strict=True
    ):
        if end == 0 or np.isinf(end):  # Floats are too coarse next to any other end.
            x = inverse(FAR, *parameters)
            fits = (np.abs(x) > 1e-305) | (FAR > 1e-150)
            assert_allclose(tail(x, *parameters)[fits], FAR[fits], rtol=1e-8)


@pytest.mark.parametrize("deviations", [4.6, 6, 20])
def test_upper_tail_of_a_huge_poisson(deviations):
    mean = 1e7
    k = math.floor(mean + deviations * math.sqrt(mean))
    expected = stats.poisson.pmf(np.arange(k + 1, k + 40_000), mean).sum()
    assert FAMILIES["Poisson"].sf(k, mean) == pytest.approx(expected, rel=1e-6, abs=0)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.sampled_from(["Poisson", "Binomial", "Geometric", "NegativeBinomial"]), st.floats(-3, 7), st.floats(1e-4, 0.9999)
)
def test_count_quantiles_are_the_least_that_reach_the_level(name, log_size, p):
    size, family = 10**log_size, FAMILIES[name]
    given = {"Poisson": (size,), "Binomial": (np.ceil(size), p), "Geometric": (p,), "NegativeBinomial": (size, p)}[name]
    levels = np.concatenate([FAR, LEVELS])
    low, high = family.ppf(levels, *given), family.isf(levels, *given)
    assert np.all((family.cdf(low, *given) >= levels) & (family.cdf(low - 1, *given) < levels))
    assert np.all((family.sf(high, *given) <= levels) & (family.sf(high - 1, *given) > levels))


@pytest.mark.parametrize(
    ("name", "parameters", "value"),
    [
        ("Poisson", (0.0,), 0),
        ("Binomial", (0.0, 0.3), 0),
        ("Binomial", (5.0, 0.0), 0),
        ("Binomial", (5.0, 1.0), 5),
        ("Bernoulli", (1.0,), 1),
        ("Geometric", (1.0,), 0),
        ("NegativeBinomial", (2.0, 1.0), 0),
    ],
)
def test_edge_parameters_give_one_value(name, parameters, value):
    family, k = FAMILIES[name], np.arange(-1.0, 7)
    assert family.valid(*parameters)
    assert_allclose(np.exp(family.logpdf(k, *parameters)), k == value)
    assert_array_equal(family.cdf(k, *parameters), k >= value)
    assert_array_equal(family.sf(k, *parameters), k < value)
    assert_array_equal(family.at_score(np.array([-8.0, 0.0, 8.0]), *parameters), value)


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (9, np.inf), (-np.inf, -12), (50, 51), (-51, -50)])
def test_truncated_normal_matches_scipy(low, high):
    family, parameters, reference = (
        TruncatedFamily(FAMILIES["Normal"]),
        (0.0, 1.0, low, high),
        stats.truncnorm(low, high),
    )
    x = reference.ppf(LEVELS)
    assert_allclose(family.ppf(LEVELS, *parameters), x, rtol=1e-10)
    assert_allclose(family.isf(1 - LEVELS, *parameters), x, rtol=1e-10)
    assert_allclose(family.cdf(x, *parameters), LEVELS, rtol=1e-6)
    assert_allclose(family.sf(x, *parameters), 1 - LEVELS, rtol=1e-6)
    assert_allclose(family.logpdf(x, *parameters), reference.logpdf(x), rtol=1e-9)


def test_truncated_exponential_has_no_memory():
    family = TruncatedFamily(FAMILIES["Exponential"])
    assert family.isf(1e-200, 1.0, 2000.0, np.inf) == pytest.approx(2000 + 200 * math.log(10))
    assert family.cdf(1e-30, 1.0, 0.0, np.inf) == pytest.approx(1e-30, rel=1e-12, abs=0)


@pytest.mark.parametrize(("low", "high"), [(1, np.inf), (1.5, 6), (60, 64), (3, 3)])
def test_truncated_counts_include_their_bounds(low, high):
    family, k = TruncatedFamily(FAMILIES["Poisson"]), np.arange(100.0)
    masses = stats.poisson.pmf(k, 3) * ((k >= low) & (k <= high))
    masses /= masses.sum()
    assert_allclose(np.exp(family.logpdf(k, 3.0, low, high)), masses, rtol=1e-10)
    assert_allclose(family.cdf(k, 3.0, low, high), masses.cumsum(), rtol=1e-10)
    assert_array_equal(family.ppf(LEVELS, 3.0, low, high), masses.cumsum().searchsorted(LEVELS))
    assert not family.valid(3.0, 1.2, 1.8)


def test_empirical_by_hand():
    family = EmpiricalFamily(np.array([2.5, 1.0, 2.5, 7.0, 9.0]), np.array([1.0, 3, 4, 2, 0]))
    assert_array_equal(family.points, [1, 2.5, 7])
    assert_array_equal(family.cdf(np.array([0, 1, 3, 7])), [0, 0.3, 0.8, 1])
    assert_array_equal(family.sf(np.array([0, 1, 3, 7])), [1, 0.7, 0.2, 0])
    assert_array_equal(family.ppf(np.array([0, 0.3, 0.31, 1])), [1, 1, 2.5, 7])
    assert_array_equal(family.isf(np.array([0, 0.2, 0.69, 0.7, 1])), [7, 2.5, 2.5, 1, 1])
    assert_allclose(np.exp(family.logpdf(np.array([2.5, 3, 9]))), [0.5, 0, 0])
    assert family.moments() == pytest.approx((2.95, 4.5225))
    upper = TruncatedFamily(family)
    assert upper.support(2.0, 8.0) == (2.5, 7)
    assert upper.cdf(2.5, 2.5, np.inf) == pytest.approx(5 / 7)
