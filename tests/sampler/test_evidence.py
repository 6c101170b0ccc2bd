"""Every kind of evidence, against closed forms and quadrature."""

import math

import numpy as np
import pytest
from sampler.sampling import RTOL, assert_matches, model_of, sampled
from scipy import integrate, special, stats

import pyddbp as bp

N, U, E = "Normal(0, 1)", "Uniform(0, 1)", "Exponential(mean=1)"
norm = stats.norm
PAIR = "[[1, 0.6], [0.6, 1]]"

# The model, the evidence, the exact law of x, and the density or probability of the evidence.
POSTERIORS = {
    "observed draw far out": ({"x": N, "y": "Normal(x, 1)"}, {"y": 14}, norm(7, 0.5**0.5), norm(0, 2**0.5).pdf(14)),
    "diffuse prior": ({"x": "Normal(0, 1e6)", "y": "Normal(x, 1)"}, {"y": 3}, norm(3, 1), norm(0, 1e6).pdf(3)),
    "shifted and scaled": ({"x": N, "y": f"2 * (x + {N}) + 1"}, {"y": 5}, norm(1, 0.5**0.5), norm(1, 8**0.5).pdf(5)),
    "count": (
        {"x": "Gamma(2, 1)", "y": "Poisson(x)"},
        {"y": 7},
        stats.gamma(9, scale=0.5),
        stats.nbinom(2, 0.5).pmf(7),
    ),
    "range of a draw": ({"x": N}, {"x": {"above": 9}}, stats.truncnorm(9, np.inf), norm.sf(9)),
    "sum": ({"x": "Gamma(2, 1)", "y": "x + Gamma(3, 1)"}, {"y": 4}, stats.beta(2, 3, scale=4), stats.gamma(5).pdf(4)),
    "sum with unbounded densities": (
        {"x": "Gamma(0.3, 1)", "y": "x + Gamma(0.3, 1)"},
        {"y": 1},
        None,
        stats.gamma(0.6).pdf(1),
    ),
    "product": (
        {"x": N, "y": "exp(x) * LogNormal(0, 1)"},
        {"y": 2},
        norm(math.log(2) / 2, 0.5**0.5),
        stats.lognorm(2**0.5).pdf(2),
    ),
    "two linear constraints": (
        {"x": N, "a": N, "b": N, "s": "x + a + b", "d": "x + 2 * a - b"},
        {"s": 1, "d": 0},
        norm(2 / 7, (9 / 14) ** 0.5),
        stats.multivariate_normal(cov=[[3, 2], [2, 6]]).pdf([1, 0]),
    ),
    "a constraint that another implies": (
        {"x": N, "a": N, "s": "x + a", "d": "2 * x + 2 * a"},
        {"s": 1, "d": 2},
        norm(0.5, 0.5**0.5),
        None,
    ),
    "member of a joint": ({"x, y": f"MultivariateNormal([0, 1], {PAIR})"}, {"y": 3}, norm(1.2, 0.8), norm.pdf(2)),
    "sum of a joint": (
        {"x, y": f"MultivariateNormal([0, 0], {PAIR})", "s": "x + y"},
        {"s": 3},
        norm(1.5, 0.2**0.5),
        norm(0, 3.2**0.5).pdf(3),
    ),
    "sum of a singular joint": (
        {"x, y, z": "MultivariateNormal([0, 0, 0], [[1, 0, 1], [0, 1, 1], [1, 1, 2]])", "s": "x + y + z"},
        {"s": 2},
        norm(0.5, 0.5**0.5),
        norm(0, 8**0.5).pdf(2),
    ),
    "member of a Gaussian copula": (
        {"x, y": f"GaussianCopula([{N}, LogNormal(0, 1)], {PAIR})"},
        {"y": math.e},
        norm(0.6, 0.8),
        norm.pdf(1) / math.e,
    ),
    "member of a t copula": (
        {"x, y": f"StudentTCopula([StudentT(8, 0, 1), StudentT(8, 0, 1)], {PAIR}, df=8)"},
        {"y": 2},
        stats.t(9, 1.2, (0.64 * 12 / 9) ** 0.5),
        stats.t(8).pdf(2),
    ),
    "sum of a t copula": (
        {"x, y": f"StudentTCopula([StudentT(8, 0, 1), StudentT(8, 0, 1)], {PAIR}, df=8)", "s": "x + y"},
        {"s": 2},
        None,
        stats.t(8, 0, 3.2**0.5).pdf(2),
    ),
    "truncated pivot": (
        {"x": E, "a": E, "s": "x + a"},
        {"s": 3, "a": {"above": 1}},
        stats.uniform(0, 2),
        2 * math.exp(-3),
    ),
    "narrow window": ({"x": U, "c": "(x > 0.9) & (x < 0.901)"}, {"c": 1}, stats.uniform(0.9, 0.001), 0.001),
    "narrow range": ({"a": U, "x": "2 * a"}, {"x": {"above": 1, "below": 1.00001}}, stats.uniform(1, 1e-5), 5e-6),
    "rare comparison": ({"x": N, "a": N, "c": "x + a > 9"}, {"c": 1}, None, norm.sf(9 / 2**0.5)),
}


@pytest.mark.parametrize(("nodes", "evidence", "exact", "density"), POSTERIORS.values(), ids=POSTERIORS)
def test_posterior(nodes, evidence, exact, density):
    found = sampled(nodes, "x" if exact else list(evidence)[:1], evidence)
    if exact:
        assert_matches(found.marginals["x"], exact)
    if density:
        assert found.log_evidence == pytest.approx(math.log(density), abs=RTOL)


def density_of(nodes, value):
    return math.exp(sampled(nodes, "y", {"y": value}, rtol=0.01).log_evidence)


CUBIC_ROOTS = np.roots([1, 0, -1, -0.38]).real
DENSITIES = {
    "square": ({"x": "Normal(1, 1)", "y": "x * x"}, 4, stats.ncx2(1, 1).pdf(4)),
    "circle": ({"a": N, "b": N, "y": "a**2 + b**2"}, 1, stats.chi2(2).pdf(1)),
    "cubic with close roots": (
        {"x": N, "y": "x * x * x - x"},
        0.38,
        (norm.pdf(CUBIC_ROOTS) / abs(3 * CUBIC_ROOTS**2 - 1)).sum(),
    ),
    "greatest": ({"a": N, "b": N, "y": "max(a, b)"}, 1, 2 * norm.pdf(1) * norm.cdf(1)),
    "ratio": ({"a": N, "b": N, "y": "a / b"}, 2, stats.cauchy.pdf(2)),
    "gated terms": ({"y": f"Bernoulli(0.2) * {E} + Bernoulli(0.2) * {E}"}, 2, (0.32 + 0.04 * 2) * math.exp(-2)),
    "gated terms at their atom": ({"y": f"Bernoulli(0.2) * {E} + Bernoulli(0.2) * {E}"}, 0, 0.64),
    "layer inside": ({"x": E, "y": "layer(x, limit=2, attach=1)"}, 0.5, math.exp(-1.5)),
    "layer at its limit": ({"x": E, "y": "layer(x, limit=2, attach=1)"}, 2, math.exp(-3)),
    "count plus a node": ({"x": U, "y": "x + Poisson(3)"}, 2.5, stats.poisson(3).pmf(2)),
    "sum of counts": ({"a": "Poisson(3)", "b": "Poisson(4)", "y": "a + b"}, 25, stats.poisson(7).pmf(25)),
    "two compounds": (
        {"a": f"Compound(Poisson(1), {E})", "b": f"Compound(Poisson(1), {E})", "y": "a + b"},
        3,
        math.exp(-5) * (2 / 3) ** 0.5 * special.iv(1, 2 * 6**0.5),
    ),
    "two compounds at a rare atom": (
        {"a": f"Compound(Poisson(7), {E})", "b": f"Compound(Poisson(7), {E})", "y": "a + b"},
        0,
        math.exp(-14),
    ),
    "simulated claims": (
        {"k": "Uniform(1, 2)", "y": "Compound(3, Gamma(k, 1))"},
        4,
        integrate.quad(lambda k: stats.gamma(3 * k).pdf(4), 1, 2)[0],
    ),
}


@pytest.mark.parametrize(("nodes", "value", "exact"), DENSITIES.values(), ids=DENSITIES)
def test_density_of_a_deterministic_node(nodes, value, exact):
    assert density_of(nodes, value) == pytest.approx(exact, rel=0.01)


def test_roots_keep_their_weights_as_point_masses():
    x = sampled({"x": "Normal(0.5, 1)", "y": "x * x"}, "x", {"y": 4}).marginals["x"]
    assert x.pmf([-2, 2]) == pytest.approx(special.expit([-2, 2]), abs=0.005)


def test_a_point_mass_takes_everything_from_a_density():
    nodes = {"c": "Bernoulli(0.001)", "y": f"where(c, Poisson(1), {N})"}
    assert sampled(nodes, "c", {"y": 0}).marginals["c"].pmf(1) == 1
    assert sampled(nodes, "c", {"y": 0.5}).marginals["c"].pmf(0) == 1


def test_the_slice_beside_a_bound_is_resolved_on_few_draws():
    found = model_of({"x": f"{E} + {E} + {E}"}).infer({"x": {"above": 6}}, method="sample", rtol=RTOL)
    prior, levels = stats.gamma(3), np.array([1e-4, 1e-3, 0.01, 0.5])
    assert found["x"].error <= RTOL
    assert found["x"].cdf(prior.isf(prior.sf(6) * (1 - levels))) == pytest.approx(levels, rel=0.1)
    assert found.diagnostics["draws"] <= 2**17


def test_a_bound_that_only_the_draws_show_counts_in_the_error():
    x = sampled({"x": U, "y": "max(x, 0.3)"}, "x", {"y": 0.3}, rtol=0.1).marginals["x"]
    assert x.error <= 0.1
    assert x.sf(0.3 * (1 - 1e-4)) == pytest.approx(1e-4, rel=10 * x.error)


def test_likelihood_weights():
    found = sampled({"s": "Categorical(a=0.1, b=0.7, c=0.2)"}, "s", {"s": {"likelihood": {"a": 5, "c": 1}}})
    assert found.marginals["s"].pmf(["a", "b", "c"]) == pytest.approx([5 / 7, 0, 2 / 7], abs=0.01)
    assert found.log_evidence == pytest.approx(math.log(0.7), abs=RTOL)


def test_strict_and_inclusive_bounds_on_a_count():
    for form in ("Poisson(3)", "Poisson(1) + Poisson(2)"):
        found = sampled({"n": form}, "n", {"n": {"above": 2, "at_most": 4}})
        assert found.marginals["n"].pmf([2, 3, 4]) == pytest.approx([0, 4 / 7, 3 / 7], abs=0.01)


def test_member_of_a_clayton_copula():
    found = sampled({"x, y": f"ClaytonCopula([{U}, {U}], theta=2)"}, "x", {"y": 0.2})
    u = np.array([0.1, 0.3, 0.8])
    assert found.marginals["x"].cdf(u) == pytest.approx(0.2**-3 * (u**-2 + 0.2**-2 - 1) ** -1.5, abs=0.01)
    assert found.log_evidence == pytest.approx(0, abs=RTOL)


def test_observations_with_covariates():
    covariate = np.linspace(-1, 2, 200)
    values = 1.5 * covariate + np.random.default_rng(1).normal(size=200)
    model = model_of({"x": N})
    model.observe("data", bp.Normal(model["x"] * covariate, 1), values)
    precision = 1 + covariate @ covariate
    assert_matches(sampled(model, "x").marginals["x"], norm(covariate @ values / precision, precision**-0.5))


def test_censored_observations():
    model = model_of({"x": "Gamma(2, 1)"})
    model.observe("data", "min(Exponential(rate=x), 2)", [0.5, 2, 1, 2, 0.5])
    assert_matches(sampled(model, "x").marginals["x"], stats.gamma(5, scale=1 / 7))


@pytest.mark.parametrize(
    ("form", "values", "likelihood"),
    [
        (
            "Mixture([x, 1 - x], [Normal(0, 1), Normal(3, 1)])",
            [0.1, 2.5, 3, 3],
            lambda x, y: x * norm.pdf(y) + (1 - x) * norm.pdf(y - 3),
        ),
        ("Poisson(Gamma(2, x))", [1, 1, 3, 0], lambda x, y: stats.nbinom(2, 1 / (1 + x)).pmf(y)),
    ],
)
def test_each_observation_makes_its_own_hidden_draws(form, values, likelihood):
    model = model_of({"x": U})
    model.observe("data", form, values)
    total, first = (
        integrate.quad(lambda x, k=k: x**k * likelihood(x, np.array(values)).prod(), 0, 1)[0] for k in (0, 1)
    )
    found = sampled(model, "x", rtol=0.1)
    assert found.marginals["x"].mean() == pytest.approx(first / total, abs=0.01)
    assert found.log_evidence == pytest.approx(math.log(total), abs=0.03)


@pytest.mark.parametrize(
    ("nodes", "evidence"),
    [
        ({"x": E}, {"x": -1}),
        ({"x": "Poisson(2)"}, {"x": 1.5}),
        ({"x": U, "y": f"x + {U}"}, {"y": {"above": 2.5}}),
        ({"x": N, "y": "x * x"}, {"y": -1}),
        ({"x": N, "y": "2 * x"}, {"x": 1, "y": 3}),
    ],
)
def test_impossible_evidence(nodes, evidence):
    with pytest.raises(bp.ImpossibleEvidenceError, match=r"'[xy]'"):
        sampled(nodes, "x", evidence)


@pytest.mark.parametrize(
    ("nodes", "evidence"),
    [
        ({"x": E, "y": "x + Poisson(x)"}, {"y": 2.5}),
        ({"x": N, "a": N, "y": "x * a", "s": "x + a"}, {"y": 1, "s": 3}),
        ({"x": N, "y": "x - floor(x)"}, {"y": 0.5}),
    ],
)
def test_evidence_that_cannot_be_solved_for_is_refused(nodes, evidence):
    with pytest.raises(bp.ModelError, match=r"cannot use the evidence.*'y'"):
        sampled(nodes, "x", evidence)
