"""DDBP, TRC and the choice among engines, on dependent models."""

import pickle

import numpy as np
import pytest
from engines.checks import assert_matches, dense_model, model_of, random_covariance
from scipy import stats

import pyddbp as bp


def gaussian(size, seed=0):
    covariance, means = random_covariance(size, seed), np.arange(1.0, size + 1)
    return dense_model(bp.MultivariateNormal(means, covariance), size), means, covariance


def conditioned(means, covariance, weights, values):
    gain = covariance @ weights.T @ np.linalg.inv(weights @ covariance @ weights.T)
    return means + gain @ (values - weights @ means), np.diag(covariance - gain @ weights @ covariance)


@pytest.mark.parametrize("method", ["ddbp", "auto"])
def test_a_dense_gaussian_has_no_structural_error(method):
    model, means, covariance = gaussian(9)
    result = model.infer(method=method)
    assert_matches(result["total"], stats.norm(means.sum(), covariance.sum() ** 0.5))
    assert_matches(result["x8"], stats.norm(9, covariance[8, 8] ** 0.5))
    assert "audit" not in result.diagnostics


@pytest.mark.parametrize("method", ["ddbp", "auto"])
def test_evidence_on_a_member_and_on_the_total(method):
    model, means, covariance = gaussian(8, seed=1)
    weights, values = np.array([np.eye(8)[3], np.ones(8)]), np.array([2.0, 60.0])
    result = model.infer({"x3": 2, "total": 60}, query=["x0", "x7"], method=method)
    posterior = conditioned(means, covariance, weights, values)
    for k in (0, 7):
        assert_matches(result[f"x{k}"], stats.norm(posterior[0][k], posterior[1][k] ** 0.5))
    evidence = stats.multivariate_normal(weights @ means, weights @ covariance @ weights.T).logpdf(values)
    assert result.log_evidence == pytest.approx(evidence, abs=0.01)


def test_several_noisy_signals_meet_in_expectation_propagation():
    model, means, covariance = gaussian(6, seed=2)
    model.add("first", "Normal(x1 + x2, 1)")
    model.add("second", "Normal(total, 2)")
    full = np.zeros((8, 8))
    full[:6, :6], full[6, 6], full[7, 7] = covariance, 1, 4
    weights = np.array([[0, 1, 1, 0, 0, 0, 1, 0], [1, 1, 1, 1, 1, 1, 0, 1]], dtype=float)
    mean, variance = conditioned(np.append(means, [0, 0]), full, weights, np.array([8.0, 15.0]))
    result = model.infer({"first": 8, "second": 15}, query="x5", method="ddbp")
    assert_matches(result["x5"], stats.norm(mean[5], variance[5] ** 0.5))


@pytest.mark.parametrize("method", ["ddbp", "auto"])
def test_a_singular_covariance(method):
    loadings = np.random.default_rng(3).normal(size=(6, 3))
    model = dense_model(bp.MultivariateNormal(np.zeros(6), loadings @ loadings.T), 6)
    assert_matches(model.infer(method=method)["total"], stats.norm(0, np.linalg.norm(loadings.sum(axis=0))))


def test_published_trc_treats_parents_as_independent_and_is_flagged():
    sds = np.arange(2.0, 9.0)
    covariance = (0.1 + 0.9 * np.eye(7)) * np.outer(sds, sds)
    with pytest.warns(bp.AccuracyWarning, match="'total'"):
        result = dense_model(bp.MultivariateNormal(sds, covariance), 7).infer(query="total", method="trc", rtol=0.01)
    assert result["total"].std() == pytest.approx(14.24, abs=0.02)
    assert covariance.sum() ** 0.5 == pytest.approx(17.47, abs=0.01)


def lognormal_lines(size):
    covariance = random_covariance(size, 4)
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    sigmas = np.linspace(0.8, 0.3, size)
    model = dense_model(bp.GaussianCopula([bp.LogNormal(0, sigma) for sigma in sigmas], correlation), size)
    draws = np.random.default_rng(5).multivariate_normal(np.zeros(size), correlation, 1_000_000)
    return model, np.exp(draws * sigmas)


def test_ddbp_keeps_the_tail_of_lognormal_lines():
    model, draws = lognormal_lines(8)
    result = model.infer(query="total", method="ddbp", rtol=0.03)
    assert result.converged
    assert "total" in result.diagnostics["audit"]
    assert result["total"].std() == pytest.approx(draws.sum(axis=1).std(), rel=3e-3)
    assert result["total"].ppf([0.5, 0.995]) == pytest.approx(np.quantile(draws.sum(axis=1), [0.5, 0.995]), rel=0.01)


def test_auto_lets_the_sampler_answer_where_regions_would_lose_dependence():
    model, draws = lognormal_lines(8)
    result = model.infer({"total": {"above": 20}}, query="x0", rtol=0.02)
    assert (result.method, result.converged) == ("sample", True)
    assert "audit" not in result.diagnostics
    assert result["x0"].mean() == pytest.approx(draws[draws.sum(axis=1) > 20, 0].mean(), rel=0.02)


def test_coupling_keeps_the_variance_of_a_skewed_linear_model():
    slopes = np.tril(np.random.default_rng(6).uniform(0, 0.4, (6, 6)), -1)
    nodes = {f"x{i}": " + ".join(["Gamma(3, 1)", *(f"{slopes[i, j]} * x{j}" for j in range(i))]) for i in range(6)}
    total = model_of(**nodes, total=" + ".join(nodes)).infer(query="total", method="ddbp", rtol=0.08)["total"]
    loadings = np.linalg.inv(np.eye(6) - slopes).sum(axis=0)
    assert (total.mean(), total.var()) == pytest.approx((3 * loadings.sum(), 3 * loadings @ loadings), rel=5e-3)


def test_a_hybrid_loop_with_a_discrete_cause():
    nodes = {
        "c": "Bernoulli(0.3)",
        "a": "Normal(c, 1)",
        "b": "Normal(a + c, 1)",
        "d": "Normal(a + b, 1)",
        "e": "a + b + d",
    }
    result = model_of(**nodes).infer(query="e", method="ddbp", rtol=0.1)
    assert (result["e"].mean(), result["e"].var()) == pytest.approx((6 * 0.3, 36 * 0.21 + 16 + 4 + 1), rel=0.02)


def test_copulas_with_one_mixing_variable_are_exact_in_ddjt():
    clayton = dense_model(bp.ClaytonCopula([bp.Uniform(0, 1)] * 2, 2.0), 2)
    clayton.add("both", "(x0 < 0.3) & (x1 < 0.6)")
    assert clayton.infer(query="both", method="ddjt")["both"].pmf(1) == pytest.approx(
        (0.3**-2 + 0.6**-2 - 1) ** -0.5, abs=1e-3
    )
    student = dense_model(bp.StudentTCopula([bp.StudentT(5, 0, 1)] * 2, [[1, 0.4], [0.4, 1]], 5), 2)
    assert_matches(student.infer(query="total", method="ddjt", rtol=0.01)["total"], stats.t(5, scale=2.8**0.5), 0.01)


def test_equal_correlations_give_ddjt_one_common_factor():
    model = dense_model(bp.GaussianCopula([bp.Normal(0, 1)] * 8, 0.3 + 0.7 * np.eye(8)), 8)
    assert_matches(model.infer(query="total", method="ddjt", rtol=0.01)["total"], stats.norm(0, 24.8**0.5), 0.01)


def test_discrete_and_compound_margins_keep_their_distribution():
    margins = [bp.Poisson(4), bp.Compound(bp.Poisson(1), bp.Exponential(mean=2))]
    result = dense_model(bp.GaussianCopula(margins, [[1, 0.5], [0.5, 1]]), 2).infer(method="ddjt", rtol=3e-3)
    assert_matches(result["x0"], stats.poisson(4))
    assert (result["x1"].pmf(0), result["total"].mean()) == pytest.approx((np.exp(-1), 6), rel=3e-3)


@pytest.mark.parametrize("method", ["ddjt", "ddbp", "sample", "auto"])
def test_correlations_from_every_engine(method):
    result = model_of(a="Gamma(4, 1)", b="a + Gamma(5, 1)").infer(method=method, rtol=0.02)
    assert pickle.loads(pickle.dumps(result)).corr("a", "b") == pytest.approx(2 / 3, abs=0.01)


def test_ddjt_refuses_a_dense_model_before_it_allocates_and_auto_explains_its_choice():
    model = lognormal_lines(12)[0]
    with pytest.raises(bp.ResourceLimitError, match="max_memory"):
        model.infer(method="ddjt")
    assert "Method: sample" in model.explain(query="total")
    assert "audit" in model.explain(method="ddbp")


def test_merging_private_normals_changes_nothing():
    model = model_of(tau="Gamma(4, 1)", theta="Normal(1, tau)", y="Normal(2 * theta + 1, 3)")
    merged, whole = (model.infer({"y": 9}, query="tau", method=method) for method in ("auto", "ddjt"))
    assert merged.diagnostics["variables"] < whole.diagnostics["variables"]
    assert merged["tau"].ppf([0.01, 0.99]) == pytest.approx(whole["tau"].ppf([0.01, 0.99]), rel=2e-3)
    assert merged.log_evidence == pytest.approx(whole.log_evidence, abs=0.01)


def test_threads_give_identical_numbers():
    model = model_of(z="Normal(0, 1)", **{f"x{k}": "LogNormal(0.5 * z, 0.6)" for k in range(4)}, t="x0 + x1 + x2 + x3")
    one, two = (model.infer(query="t", threads=threads)["t"].ppf([0.01, 0.99]) for threads in (1, 2))
    assert (one == two).all()
