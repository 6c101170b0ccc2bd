"""Means of functions, of layers and under distortions: right against closed forms, or else they warn."""

import math
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pyddbp as bp

pytestmark = pytest.mark.filterwarnings("error")


@cache
def marginal(expression):
    model = bp.Model()
    model.add("x", expression)
    return model.infer()["x"]


def right_or_warned(figure, wanted, rtol=1e-3):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = figure()
    return found == pytest.approx(wanted, rel=rtol, abs=0) or [w.category for w in caught] == [bp.AccuracyWarning]


@pytest.mark.parametrize(
    ("expression", "function", "wanted"),
    [
        ("Gamma(2, 1) + Gamma(3, 1)", lambda x: x, 5),
        ("Gamma(2, 1)", np.log, special.digamma(2)),
        ("Gamma(2, 1)", lambda x: math.exp(0.3 * x), 0.7**-2),
        ("Gamma(2, 1)", lambda x: 1 if x > 1.7 else 0, 2.7 * math.exp(-1.7)),
        ("Pareto(2.5, 1)", np.square, 5),
        ("Poisson(5)", lambda k: k % 2, (1 - math.exp(-10)) / 2),
        ("min(Exponential(mean=1), 1)", np.exp, 2),
        ("Bernoulli(0.25)", lambda x: 7, 7),
        ("Categorical(dry=0.25, wet=0.75)", {"dry": 8, "wet": 4}.get, 5),
    ],
)
def test_expect(expression, function, wanted):
    assert marginal(expression).expect(function) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(("function", "wanted"), [(lambda x: x**3, math.inf), (lambda x: -np.exp(x / 9), -math.inf)])
def test_a_mean_that_diverges_is_not_finite(function, wanted):
    with pytest.warns(bp.AccuracyWarning, match="node 'x'.*diverge"):
        assert marginal("Pareto(2.5, 1)").expect(function) == wanted
        assert math.isnan(marginal("Cauchy(0, 1)").expect(lambda x: x))


@pytest.mark.parametrize(
    ("expression", "wanted"),
    [
        ("Compound(Poisson(5), Gamma(2, 1))", 24 * 5 / 30**1.5),
        ("-LogNormal(0, 0.5)", -stats.lognorm(0.5).stats("s")),
        ("Binomial(9, 0.3)", stats.binom(9, 0.3).stats("s")),
        ("Pareto(3.5, 1)", stats.pareto(3.5).stats("s")),
        ("Pareto(2.5, 1)", math.inf),
        ("Pareto(1.5, 1)", math.nan),
        ("3", math.nan),
    ],
)
def test_skew(expression, wanted):
    assert marginal(expression).skew() == pytest.approx(wanted, rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("shape", [0.8, 1.2, 3.0])
def test_layers_of_a_lomax(shape):
    x, at = marginal(f"Lomax({shape}, 1)"), np.array([[1e-6, 0.3], [10, 200]])
    assert_allclose(x.lev(at), -np.expm1((1 - shape) * np.log1p(at)) / (shape - 1), rtol=1e-4)
    assert_allclose(x.stop_loss(at), (1 + at) ** (1 - shape) / (shape - 1) if shape > 1 else math.inf, rtol=1e-3)
    assert (x.lev(-2), x.lev(math.inf), x.stop_loss(math.inf)) == (-2, x.mean(), 0)


def test_layers_of_counts_and_point_masses():
    k, at = np.arange(60), np.array([-1, 0, 2.5, 5, 11])
    for x, values in ((marginal("Poisson(5)"), k), (marginal("min(0.5 * Poisson(5), 3)"), np.minimum(k / 2, 3))):
        assert_allclose(x.lev(at), np.minimum(values, at[:, None]) @ stats.poisson(5).pmf(k), atol=1e-9)
        assert_allclose(x.stop_loss(at), np.maximum(values - at[:, None], 0) @ stats.poisson(5).pmf(k), atol=1e-9)


@pytest.mark.parametrize(
    ("expression", "g", "price"),
    [
        ("LogNormal(0, 1)", bp.distortion("wang", 0.5), math.exp(1)),
        ("Normal(1, 2)", bp.distortion("wang", -0.3), 0.4),
        ("Pareto(2.5, 1)", bp.distortion("hazard", 0.5), 5),
        ("Pareto(2.5, 1)", bp.distortion("hazard", 0.3), math.inf),
        ("Exponential(mean=1)", bp.distortion("dual", 3), 11 / 6),
        ("Exponential(mean=1)", lambda s: 1 - (1 - s) ** 3, 11 / 6),
        ("Exponential(mean=1)", lambda s: min(s / 0.01, 1), 1 + math.log(100)),
        ("Exponential(mean=1)", lambda s: (s + (s > 0.1)) / 2, (1 + math.log(10)) / 2),
        ("layer(Exponential(mean=1), limit=2, attach=1)", np.sqrt, 2 * (math.exp(-0.5) - math.exp(-1.5))),
        ("Geometric(0.001)", np.sqrt, 0.999**0.5 / (1 - 0.999**0.5)),
        ("10 * Bernoulli(0.04)", np.sqrt, 2),
        ("Bernoulli(1e-6) * Exponential(mean=1)", np.sqrt, 2e-3),
        ("Normal(1000 * Bernoulli(0.01), 0.01)", np.sqrt, 100),
    ],
)
def test_distorted_means(expression, g, price):
    assert marginal(expression).distorted(g).mean() == pytest.approx(price, rel=1e-3)


def test_a_distorted_marginal_has_the_distorted_tail():
    g = pickle.loads(pickle.dumps(bp.distortion("hazard", 0.5)))
    x = marginal("min(Exponential(mean=1), 9)").distorted(g)
    assert_allclose(x.sf([0.1, 1, 8]), np.exp(-np.array([0.1, 1, 8]) / 2), rtol=1e-4)
    assert x.probabilities == pytest.approx({9: math.exp(-4.5)}, rel=1e-4)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.floats(0.03, 0.99))
def test_figures_that_weigh_the_far_tail_are_right_or_warn(weight):
    x, power, attach = marginal("Exponential(mean=1) + Exponential(mean=1)"), 12 * weight, 60 * weight
    price = (
        math.exp(weight) * special.gammaincc(weight + 1, weight) * special.gamma(weight + 1) / weight ** (weight + 1)
    )
    assert right_or_warned(lambda: x.distorted(bp.distortion("hazard", weight)).mean(), price)
    assert right_or_warned(lambda: x.expect(lambda v: np.exp(weight * v)), (1 - weight) ** -2)
    assert right_or_warned(lambda: x.stop_loss(attach), (2 + attach) * math.exp(-attach), rtol=1e-2)
    assert right_or_warned(lambda: marginal("LogNormal(0, 1)").expect(lambda v: v**power), math.exp(power**2 / 2))


def test_other_figures_of_a_distorted_marginal_warn_when_they_are_read():
    x = marginal("LogNormal(0, 1)").distorted(bp.distortion("hazard", 0.45))
    assert x.error > 1e-3 and "error" in repr(x)
    with pytest.warns(bp.AccuracyWarning, match="distorted std of node 'x'"):
        x.std()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.distorted(lambda s: 1 - s), "node 'x' gives 1 at 0"),
        (lambda x: x.distorted(lambda s: s / 2), "gives 0.5 at 1"),
        (lambda x: x.distorted(lambda s: s + np.sin(2 * np.pi * s) / 3), "falls from"),
        (lambda x: x.distorted(lambda s: np.sqrt(2 * s - 1)), "gives nan"),
        (lambda x: x.distorted("wang"), "bp.distortion"),
        (lambda _: bp.distortion("wong", 1), "Did you mean 'wang'"),
        (lambda _: bp.distortion("hazard", 0), "greater than 0"),
        (lambda _: bp.distortion("wang", math.nan), "finite"),
        (lambda x: x.expect(3), "must be a function"),
        (lambda x: x.expect(np.log), "gives nan at"),
        (lambda x: x.expect(lambda v: "high"), "one real number"),
        (lambda x: x.lev("high"), "give lev numbers"),
        (lambda x: x.var(0.995), r"write ppf\(0.995\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(bp.ModelError, match=message):
        call(marginal("Normal(0, 1)"))
