"""Errors that halving the cells cannot show: peaks between them, condensed data, and vague priors."""

from fractions import Fraction

import numpy as np
import pytest
from engines.checks import assert_matches, model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pyddbp as bp
from pyddbp._discretize.factors import likelihoods

GROSS = "Mixture([0.9, 0.1], [Normal(x, 0.5), Uniform(0, 1000)])"
METHODS = pytest.mark.parametrize("method", ["auto", "ddjt"])


def gross(y, x):
    return np.log(0.9 * stats.norm.pdf(y, x, 0.5) + 1e-4)


def assert_posterior(result, log_likelihood):
    """Against Bayes' rule on an even grid, for a prior that is uniform from 0 to 1000."""
    x = np.arange(0.01, 1000, 0.02)
    logs = log_likelihood(x)
    weights = special.softmax(logs)
    sd = np.sqrt(weights @ (x - weights @ x) ** 2)
    assert result.converged
    assert result["x"].mean() == pytest.approx(weights @ x, abs=1e-3 * sd)
    assert result["x"].std() == pytest.approx(sd, rel=1e-3)
    assert result.log_evidence == pytest.approx(special.logsumexp(logs) - np.log(len(x)), abs=1e-2)


@METHODS
@pytest.mark.parametrize("data", [[412.3, 411.8, 412.1], [112, 412, 903], [112, 112.5, 903, 903.2, 500]])
def test_a_peak_among_gross_errors_is_found(data, method):
    model = model_of(x="Uniform(0, 1000)")
    model.observe("data", GROSS, data)
    assert_posterior(model.infer(method=method), lambda x: sum(gross(y, x) for y in data))


def test_a_peak_that_findings_make_together_is_found():
    model = model_of(x="Uniform(0, 1000)", a=GROSS, b=GROSS)
    result = model.infer({"a": 412.3, "b": {"above": 411, "below": 412}}, query="x", method="ddjt")
    assert_posterior(
        result,
        lambda x: gross(412.3, x) + np.log(0.9 * np.diff(stats.norm.cdf([[411], [412]], x, 0.5), axis=0)[0] + 1e-4),
    )


def test_a_sharp_mode_does_not_crowd_out_its_rival():
    noise = np.random.default_rng(0).normal(0, 0.5, 60)
    model = model_of(x="Uniform(0, 1000)")
    model.observe("data", GROSS, np.r_[200 + noise, 700 - noise])
    assert model.infer(method="ddjt")["x"].cdf(450) == pytest.approx(0.5, abs=1e-3)


def test_heavy_tailed_readings_weigh_two_modes_rightly():
    model = model_of(x="Uniform(0, 1000)")
    model.observe("data", "StudentT(1, x, 0.01)", [112, 112.01, 903, 903.005])
    # Two Cauchy densities integrate to a Cauchy density of twice the scale, at the distance between them.
    first, second = stats.cauchy.pdf([0.01, 0.005], scale=0.02)
    assert model.infer(method="ddjt")["x"].cdf(500) == pytest.approx(first / (first + second), abs=3e-4)


def test_a_line_is_found_among_gross_errors():
    x = np.arange(12.0)
    y = 3 + 2 * x + np.random.default_rng(0).normal(0, 0.3, 12)
    model = model_of(a="Uniform(-100, 100)", b="Uniform(-20, 20)")
    law = f"Mixture([0.9, 0.1], [Normal(a + b * {x.tolist()}, 0.3), Uniform(-1000, 1000)])"
    model.observe("data", law, np.where(x == 3, 500, y))
    slope, _ = np.polyfit(x[x != 3], y[x != 3], 1)
    assert model.infer(query="b", method="ddjt", rtol=1e-2)["b"].mean() == pytest.approx(slope, abs=3e-4)


def clustered_model():
    data = np.concatenate([size * np.linspace(1, 2, 40) for size in 10.0 ** np.arange(0, 60, 3)])
    model = model_of(t="Gamma(1, 1)")
    model.observe("data", "Lomax(t, 1)", data)
    count, total = len(data), np.log1p(data).sum()
    log_evidence = special.gammaln(count + 1) - (count + 1) * np.log(1 + total) - total
    return model, stats.gamma(count + 1, scale=1 / (1 + total)), log_evidence


@METHODS
def test_data_in_clusters_keep_their_likelihood(method):
    model, posterior, log_evidence = clustered_model()
    result = model.infer(method=method)
    assert_matches(result["t"], posterior)
    assert result.log_evidence == pytest.approx(log_evidence, abs=1e-2)


@pytest.mark.parametrize("query", ["t", "apart"])
def test_condensing_that_is_too_dear_to_undo_is_counted_whatever_is_asked(query, monkeypatch):
    monkeypatch.setattr(likelihoods, "_MOST_DATA_WORK", 0)
    model, _, log_evidence = clustered_model()
    model.add("apart", "Gamma(2, 1)")
    with pytest.warns(bp.AccuracyWarning):
        result = model.infer(query=query, method="ddjt")
    assert 1e-2 < abs(result.log_evidence - log_evidence) < 20 * result[query].error


@METHODS
@pytest.mark.parametrize("sd", [1e9, 1e15, 1e30])
def test_a_vague_prior_drops_no_observation(sd, method):
    model = model_of(a=f"Normal(0, {sd})", b="Normal(a, 1)", c="Normal(a, 1)")
    result = model.infer({"b": 3, "c": 4}, query="a", method=method)
    assert_matches(result["a"], stats.norm(3.5, 0.5**0.5))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(1, 0, 2**0.5) + stats.norm.logpdf(0, 0, sd), abs=1e-2)


def test_a_vague_prior_does_not_excuse_a_contradiction():
    with pytest.raises(bp.ImpossibleEvidenceError):
        model_of(a="Normal(0, 1e15)", b="2 * a").infer({"a": 3, "b": 4})


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(-6, 20), min_size=2, max_size=2),
    st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3), st.integers(-9, 9)), min_size=1, max_size=4),
)
def test_the_closed_form_matches_exact_fractions_at_any_vagueness(powers, readings):
    nodes = {"a": f"Normal(0, 1e{powers[0]})", "b": f"Normal(0, 1e{powers[1]})"}
    nodes |= {f"y{i}": f"Normal({p} * a + {q} * b, 1)" for i, (p, q, _) in enumerate(readings)}
    found = model_of(**nodes).infer({f"y{i}": y for i, (_, _, y) in enumerate(readings)}, query="a")["a"]
    (aa, ab, ay), (_, bb, by), _ = (np.array(readings).T @ np.array(readings)).tolist()
    aa, bb = aa + Fraction(100) ** -powers[0], bb + Fraction(100) ** -powers[1]
    mean, sd = (bb * ay - ab * by) / (aa * bb - ab * ab), float(bb / (aa * bb - ab * ab)) ** 0.5
    assert found.std() == pytest.approx(sd, rel=1e-9)
    assert found.mean() == pytest.approx(float(mean), abs=1e-6 * sd)
