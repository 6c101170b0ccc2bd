"""Observed forms under the cells and the sampler, against SciPy's densities on a fine grid."""

import numpy as np
import pytest
from scipy import special, stats

import pyddbp as bp

A = np.arange(0.002, 16, 0.004)[:, None]
DATA, LIMITS = np.array([0.4, 2.0, 1.2]), np.array([3.0, 2.0, 1.5])


def compound_poisson(x, rate):
    """The density of a Poisson number of standard exponential claims."""
    return np.exp(-rate - x) * np.sqrt(rate / x) * special.i1(2 * np.sqrt(rate * x))


#: The likelihood of each of the data, given `a`.
FORMS = {
    f"layer(Truncated(Exponential(mean=a), low=[0.1, 0.2, 0.3]), limit={LIMITS.tolist()}, attach=[0.1, 0.2, 0.3])": (
        np.where(DATA < LIMITS, stats.expon.pdf(DATA, scale=A), stats.expon.sf(DATA, scale=A))
    ),
    "min(Gamma(2, 1), a)": stats.gamma.pdf(DATA, 2) * (A > DATA),
    "Normal(a, 1) ** 2": stats.ncx2.pdf(DATA, 1, A**2),
    "1 / Logistic(a - 2, 1)": stats.logistic.pdf(1 / DATA, A - 2) / DATA**2,
    "floor(Gamma(2, a)) * 0.4": np.diff(stats.gamma.cdf(np.array([[[1, 5, 3]], [[2, 6, 4]]]), 2, scale=A), axis=0)[0],
    "where([1, 0, 1], Gamma(2, exp(a * [0.1, 0.2, 0.3])), Poisson(a))": np.where(
        [1, 0, 1], stats.gamma.pdf(DATA, 2, scale=np.exp(A * [0.1, 0.2, 0.3])), stats.poisson.pmf(2, A)
    ),
}


def assert_posterior(text, likelihoods, method, rtol):
    model = bp.Model()
    model.add("a", "Gamma(4, 0.5)")
    model.observe("data", text, DATA)
    result = model.infer(method=method, rtol=rtol)
    density = stats.gamma.pdf(A[:, 0], 4, scale=0.5) * likelihoods.prod(axis=1)
    assert result["a"].mean() == pytest.approx(np.average(A[:, 0], weights=density), rel=rtol)
    assert result.log_evidence == pytest.approx(np.log(density.sum() * (A[1, 0] - A[0, 0])), abs=rtol)


@pytest.mark.parametrize(("method", "rtol"), [("ddjt", 1e-3), ("sample", 0.05)])
@pytest.mark.parametrize("text", FORMS)
def test_a_form_with_a_closed_likelihood(text, method, rtol):
    assert_posterior(text, FORMS[text], method, rtol)


def test_cells_find_a_narrow_peak_inside_a_censored_mixture():
    model, data = bp.Model(), np.array([3.01, 3.02, 40, -20])
    model.add("a", "Normal(0, 100)")
    model.observe("data", "min(Mixture([0.5, 0.5], [Normal(a, 0.02), Normal(0, 50)]), 90)", data)
    a = np.arange(-500, 500, 0.01)[:, None]
    weights = stats.norm.pdf(a[:, 0], 0, 100) * (stats.norm.pdf(data, a, 0.02) + stats.norm.pdf(data, 0, 50)).prod(1)
    assert model.infer()["a"].std() == pytest.approx(np.cov(a[:, 0], aweights=weights, ddof=0) ** 0.5, rel=1e-3)


def test_cells_have_an_edge_where_a_censored_datum_leaves_the_support():
    model = bp.Model()
    model.add("a", "Uniform(0, 3)")
    model.observe("data", "min(Pareto(2, a), 5)", [1.7, 2.3, 5, 5])
    assert model.infer()["a"].mean() == pytest.approx(1.7 * 9 / 10, rel=1e-5)


def test_cells_take_a_compound_sum_whose_exposure_differs_by_record():
    text = "Compound(Poisson(a * [1, 2, 0.5]), Exponential(mean=1))"
    assert_posterior(text, compound_poisson(DATA, A * [1, 2, 0.5]), "ddjt", 1e-3)


@pytest.mark.parametrize("method", ["ddjt", "sample"])
@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("min(Gamma(2, a), 2)", "Gamma can get"),
        ("Mixture([a, 1 - a], [Gamma(2, 1), 2 * Weibull(2, 1)])", "probabilities can be"),
    ],
)
def test_a_fault_in_an_observed_form_is_named(text, complaint, method):
    model = bp.Model()
    model.add("a", "Normal(0, 1)")
    model.observe("data", text, DATA)
    with pytest.raises(bp.ModelError, match=complaint):
        model.infer(method=method)


def test_evidence_on_one_of_three_normals_of_rank_two_reaches_the_others():
    model = bp.Model()
    model.add(["x", "y", "total"], "MultivariateNormal([0, 0, 0], [[1, 0, 1], [0, 1, 1], [1, 1, 2]])")
    draws = model.sample(4000, 1, evidence={"total": 2})
    np.testing.assert_allclose(draws["x"] + draws["y"], 2)
    assert (draws["x"].mean(), draws["x"].var()) == pytest.approx((1, 0.5), abs=0.05)
