"""Continuous causes of the shape of claims, loan books under one factor, and ruin, against plain quadrature."""

import numpy as np
import pytest
from engines.checks import assert_chances, assert_matches, model_of
from scipy import special, stats

SCORES = np.linspace(-8, 8, 801)
WEIGHTS = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])
DEFAULT = "cdf(Normal(0, 1), -2 - 0.5 * z)"


def gamma_totals(x, counts, shapes, weights):
    """P(total <= x) for claims that are Gamma(shape, 1), over weighted shapes."""
    n = np.arange(1, len(counts))[:, None]
    return counts[0] + np.array([counts[1:] @ special.gammainc(n * shapes, own) @ weights for own in x])


@pytest.mark.parametrize(
    ("shape", "of_score"),
    [("exp(1 + 0.3 * z)", lambda z: np.exp(1 + 0.3 * z)), ("2 + max(z, 0.3)", lambda z: 2 + np.maximum(z, 0.3))],
    ids=["smooth", "kinked"],
)
def test_an_uncertain_shape_beside_an_uncertain_rate(shape, of_score):
    model = model_of(z="Normal(0, 1)", rate="Gamma(8, 0.5)", total=f"Compound(Poisson(rate), Gamma({shape}, 1))")
    result, x = model.infer(query="total"), np.linspace(0.5, 90, 12)
    assert result.diagnostics["combinations"] < 300
    counts = stats.nbinom(8, 1 / 1.5).pmf(np.arange(35))
    assert_chances(result["total"].cdf(x), gamma_totals(x, counts, of_score(SCORES), WEIGHTS))


def test_causes_of_the_count_alone_need_no_points():
    total = "Compound(Poisson(a * b), Gamma(exp(1 + 0.3 * z), 1))"
    result = model_of(z="Normal(0, 1)", a="Beta(2, 3)", b="Gamma(5, 1)", total=total).infer(query="total")
    # A Beta(2, 3) share of a Gamma(5) is a Gamma(2).
    x, counts = np.linspace(0.5, 60, 12), stats.nbinom(2, 0.5).pmf(np.arange(40))
    assert result.diagnostics["combinations"] < 50
    assert_chances(result["total"].cdf(x), gamma_totals(x, counts, np.exp(1 + 0.3 * SCORES), WEIGHTS))


def test_an_observed_total_updates_the_shape():
    model = model_of(z="Normal(0, 1)", total="Compound(Poisson(40), Gamma(exp(1 + 0.3 * z), 1))")
    result, n = model.infer({"total": 190}, query="z"), np.arange(10, 90)[:, None]
    posterior = WEIGHTS * (stats.poisson.pmf(n, 40) * stats.gamma.pdf(190, n * np.exp(1 + 0.3 * SCORES))).sum(axis=0)
    mean = np.average(SCORES, weights=posterior)
    sd = np.average((SCORES - mean) ** 2, weights=posterior) ** 0.5
    assert "combinations" in result.diagnostics
    assert result.log_evidence == pytest.approx(np.log(posterior.sum()), abs=1e-3)
    assert (result["z"].mean(), result["z"].std()) == pytest.approx((mean, sd), abs=1e-3 * sd)


def test_a_loan_book_and_its_tranche():
    model = model_of(z="Normal(0, 1)", loss=f"sum([1, 1, 1, 1, 1] * Binomial([10, 20, 30, 15, 25], {DEFAULT}))")
    model.add("tranche", "layer(loss, limit=10, attach=8)")
    result, defaults = model.infer(), np.arange(101)
    masses = stats.binom.pmf(defaults[:, None], 100, special.ndtr(-2 - 0.5 * SCORES)) @ WEIGHTS
    assert_chances(result["loss"].cdf(defaults), masses.cumsum())
    assert result["tranche"].mean() == pytest.approx(masses @ np.clip(defaults - 8, 0, 10), rel=1e-3)


def test_narrow_laws_are_shifted_and_not_multiplied():
    model = model_of(z="Normal(0, 1)", total="Compound(Poisson(1e5), Gamma(exp(0.3 * z), 1))")
    result = model.infer(query="total")
    assert result.diagnostics["combinations"] < 100
    scores = np.linspace(-6, 6, 6001)
    shapes, x = np.exp(0.3 * scores), 1e5 * np.exp(0.3 * np.linspace(-3.7, 3.7, 40))
    given = stats.norm.cdf(x[:, None], 1e5 * shapes, np.sqrt(1e5 * shapes * (shapes + 1)))
    assert_chances(result["total"].cdf(x), given @ stats.norm.pdf(scores) * 0.002)


def test_a_fixed_number_of_counts_at_one_rate():
    result = model_of(rate="Gamma(4, 0.5)", total="Compound(5, Poisson(rate))").infer(query="total")
    assert result.diagnostics["variables"] == 1
    assert_matches(result["total"], stats.nbinom(4, 1 / 3.5))


def walk(steps):
    return {f"u{k}": f"u{k - 1} + Normal(0, 1)" if k > 1 else "Normal(0, 1)" for k in range(1, steps + 1)}


@pytest.mark.parametrize("test", ["min({}) < 0", "0 < max({})"])
def test_ruin_over_twelve_years(test):
    result = model_of(**walk(12), ruined=test.format(", ".join(walk(12)))).infer(query="ruined")
    # By Sparre Andersen's theorem, whatever the symmetric step.
    assert result.method == "ddjt"
    assert result["ruined"].pmf(0) == pytest.approx(special.comb(24, 12) / 4**12, abs=1e-3)


def test_the_highest_of_a_chain_of_partial_sums():
    result = model_of(**walk(12), top=f"max({', '.join(walk(12))})").infer(query=["top", "u12"])
    # By Kac's formula, for the eleven steps after the first.
    assert result.method == "ddjt"
    assert result["top"].mean() == pytest.approx((1 / np.sqrt(2 * np.pi * np.arange(1, 12))).sum(), abs=2e-3)
    assert_matches(result["u12"], stats.norm(0, 12**0.5))


def test_evidence_on_the_chain_reaches_its_highest():
    model = model_of(**walk(3), top="max(u1, u2, u3)")
    assert model.infer({"u3": 2.0}, query="top")["top"].cdf(1.99) == pytest.approx(0, abs=1e-9)
