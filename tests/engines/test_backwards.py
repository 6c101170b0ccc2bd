"""DDJT with evidence, against closed forms and quadrature."""

import numpy as np
import pytest
from engines.checks import assert_matches, model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyddbp as bp

NORMAL, UNIFORM = "Normal(0, 1)", "Uniform(0, 1)"
POSTERIORS = {
    "a hundred deviations out": ({"x": NORMAL, "y": "Normal(x, 0.1)"}, {"y": 100}, stats.norm(100 / 1.01, 101**-0.5)),
    "a millionth of the prior": ({"x": "Normal(0, 1e6)", "y": "Normal(x, 1)"}, {"y": 3}, stats.norm(3, 1)),
    "a far bound": ({"x": NORMAL}, {"x": {"above": 12}}, stats.truncnorm(12, np.inf)),
    "a range": ({"x": NORMAL}, {"x": {"at_least": -1, "below": 2}}, stats.truncnorm(-1, 2)),
    "a far sum": ({"x": NORMAL, "w": NORMAL, "y": "x + w"}, {"y": 20}, stats.norm(10, 0.5**0.5)),
    "a narrow ridge": ({"x": NORMAL, "w": NORMAL, "y": "Normal(x + w, 1e-3)"}, {"y": 1}, stats.norm(0.5, 0.5**0.5)),
    "a bounded sum": ({"x": UNIFORM, "w": UNIFORM, "y": "x + w"}, {"y": 1.3}, stats.uniform(0.3, 0.7)),
    "a sum of three": (
        {"x": "Gamma(2, 1)", "v": "Gamma(3, 1)", "w": "Gamma(1, 1)", "y": "x + v + w"},
        {"y": 9},
        stats.beta(2, 4, scale=9),
    ),
    "a product": (
        {"x": "LogNormal(0, 1)", "w": "LogNormal(0, 1)", "y": "x * w"},
        {"y": 4},
        stats.lognorm(0.5**0.5, scale=2),
    ),
    "a bound of the support": ({"x": "Pareto(3, 1)", "y": "Uniform(0, x)"}, {"y": 2}, stats.pareto(4, scale=2)),
    "a sum of counts": ({"x": "Poisson(300)", "w": "Poisson(500)", "y": "x + w"}, {"y": 850}, stats.binom(850, 3 / 8)),
    "a thinned count": ({"x": "Poisson(40)", "y": "Binomial(x, 0.25)"}, {"y": 7}, stats.poisson(30, loc=7)),
    "a censored time": (
        {"x": "Gamma(3, 1)", "y": "Exponential(rate=x)"},
        {"y": {"above": 4}},
        stats.gamma(3, scale=0.2),
    ),
    "a failure": ({"x": "Beta(2, 3)", "y": "Categorical(bad=x, good=1 - x)"}, {"y": "bad"}, stats.beta(3, 3)),
}


@pytest.mark.parametrize(("nodes", "evidence", "reference"), POSTERIORS.values(), ids=POSTERIORS)
def test_closed_forms(nodes, evidence, reference):
    assert_matches(model_of(**nodes).infer(evidence, query="x", method="ddjt")["x"], reference)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(-4, 4), st.floats(-7, 7))
def test_a_normal_mean_at_any_sharpness(log_sd, score):
    sd = 10**log_sd
    spread = np.hypot(1, sd)
    result = model_of(x=NORMAL, y=f"Normal(x, {sd})").infer({"y": score * spread}, method="ddjt")
    assert_matches(result["x"], stats.norm(score / spread, sd / spread))
    assert result.log_evidence == pytest.approx(stats.norm(0, spread).logpdf(score * spread), abs=0.01)


def test_point_evidence_on_a_square_leaves_its_two_roots():
    result = model_of(x="Normal(0.5, 1)", square="x * x").infer({"square": 4}, method="ddjt")
    heights = stats.norm(0.5).pdf([-2, 2])
    assert result["x"].pmf([-2, 2]) == pytest.approx(heights / heights.sum(), rel=1e-6)
    assert result.log_evidence == pytest.approx(np.log(heights.sum() / 4), abs=1e-6)


def test_a_narrow_likelihood_with_two_peaks_keeps_both():
    x = model_of(x="Normal(0.2, 1)", y="Normal(x * x, 0.001)").infer({"y": 4}, method="ddjt")["x"]
    assert x.cdf(0) == pytest.approx(1 / (1 + np.exp(0.8)), abs=1e-3)


def test_a_point_mass_takes_everything_from_a_density_unless_it_is_impossible():
    model = model_of(gate="Bernoulli(0.5)", x=f"gate * {NORMAL}")
    result = model.infer({"x": 0}, method="ddjt")
    assert (result["gate"].pmf(0), result.log_evidence) == pytest.approx((1, np.log(0.5)))
    result = model.infer({"x": 0, "gate": {"above": 0.5}}, method="ddjt")
    assert result.log_evidence == pytest.approx(np.log(0.5 * stats.norm.pdf(0)), abs=1e-4)


def test_likelihood_weights_and_interventions():
    model = model_of(s="Categorical(low=0.2, high=0.8)", x="Normal(switch(s, low=0, high=3), 1)", y="Normal(x, 1)")
    result = model.infer({"s": {"likelihood": {"low": 3, "high": 1}}}, method="ddjt")
    assert (result["s"].pmf("low"), result.log_evidence) == pytest.approx((3 / 7, np.log(1.4)))
    result = model.infer(do={"x": 10}, method="ddjt")
    assert result["s"].pmf("low") == pytest.approx(0.2)
    assert_matches(result["y"], stats.norm(10, 1))


IMPOSSIBLE = {
    "outside the support": ({"x": "Exponential(mean=1)"}, {"x": -1}),
    "beyond a sum's reach": ({"a": UNIFORM, "b": UNIFORM, "x": "a + b"}, {"x": 2.5}),
    "in a gap": ({"a": NORMAL, "x": "where(a > 0, a + 5, a)"}, {"x": 2}),
    "contradictory": ({"a": NORMAL, "b": NORMAL, "x": "a > b", "y": "a < b"}, {"x": 1, "y": 1}),
    "off the lattice": ({"a": "Poisson(3)", "x": "2 * a"}, {"x": 3}),
    "in tables": ({"a": "Categorical(no=1, yes=0)", "x": "Table([a], ['no', 'yes'], [[1, 0], [0, 1]])"}, {"x": "yes"}),
}


@pytest.mark.parametrize("method", ["ddjt", "auto"])
@pytest.mark.parametrize(("nodes", "evidence"), IMPOSSIBLE.values(), ids=IMPOSSIBLE)
def test_impossible_evidence_names_the_node(nodes, evidence, method):
    with pytest.raises(bp.ImpossibleEvidenceError, match="'x'"):
        model_of(**nodes).infer(evidence, method=method)


def test_many_counts_as_one_likelihood():
    counts, model = np.random.default_rng(0).poisson(3.2, 5000), model_of(rate="Gamma(2, 1)")
    model.observe("counts", bp.Poisson(model["rate"]), counts)
    assert_matches(model.infer(method="ddjt")["rate"], stats.gamma(2 + counts.sum(), scale=1 / 5001))


def test_a_regression_on_an_uncentred_covariate():
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(1000), rng.normal(10, 1, 1000)])
    values = design @ [5, 3] + rng.normal(0, 2, 1000)
    model = model_of(a="Normal(0, 100)", b="Normal(0, 100)")
    model.observe("y", bp.Normal(model["a"] + model["b"] * design[:, 1], 2), values)
    covariance = np.linalg.inv(design.T @ design / 4 + np.eye(2) / 1e4)
    means, result = covariance @ design.T @ values / 4, model.infer(method="ddjt")
    for k, name in enumerate("ab"):
        assert_matches(result[name], stats.norm(means[k], covariance[k, k] ** 0.5))
    evidence = stats.multivariate_normal(cov=1e4 * design @ design.T + 4 * np.eye(1000)).logpdf(values)
    assert result.log_evidence == pytest.approx(evidence, abs=0.01)


def test_a_poisson_regression_against_quadrature():
    rng = np.random.default_rng(2)
    covariate = rng.normal(0.5, 1, 60)
    counts = rng.poisson(np.exp(0.3 + 0.5 * covariate))
    model = model_of(a="Normal(0, 10)", b="Normal(0, 10)")
    model.observe("y", bp.Poisson(bp.exp(model["a"] + model["b"] * covariate)), counts)
    a, b = np.linspace(-1, 1.5, 400)[:, None], np.linspace(-0.5, 1.5, 400)
    logs = a * counts.sum() + b * (counts @ covariate) - np.exp(a) * np.exp(np.outer(b, covariate)).sum(axis=1)
    weights = np.exp(logs - logs.max() - (a**2 + b**2) / 200).sum(axis=0)
    mean = np.average(b, weights=weights)
    sd, found = np.average((b - mean) ** 2, weights=weights) ** 0.5, model.infer(method="ddjt")["b"]
    assert (found.mean(), found.std()) == pytest.approx((mean, sd), abs=1e-3 * sd)


def test_a_regression_on_many_data_needs_no_more_cells_than_on_few():
    x, noise = np.random.default_rng(0).normal(size=(2, 50_000))
    model = bp.Model()
    line = model.add("a", "Normal(0, 10)") + model.add("b", "Normal(0, 10)") * x
    model.observe("y", bp.Normal(line, model.add("s", "Gamma(2, 1)")), 1 + 2 * x + noise)
    result, fit = model.infer(query="a", method="ddjt"), stats.linregress(x, 1 + 2 * x + noise)
    assert result["a"].mean() == pytest.approx(fit.intercept, abs=1e-3 * fit.intercept_stderr)
    assert result["a"].std() == pytest.approx(fit.intercept_stderr, rel=1e-3)
    assert result.converged
    assert result.diagnostics["cells"] < 150
