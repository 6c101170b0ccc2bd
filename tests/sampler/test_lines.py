"""The sampler by lines, against closed forms and quadrature, at accuracies that points would not reach."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sampler.sampling import assert_matches, model_of
from scipy import integrate, stats

import pyddbp as bp
from pyddbp._engines.interface import Settings
from pyddbp._engines.sampler.lines.engine import line_answer

N, E = "Normal(0, 1)", "Exponential(mean=1)"
RTOL = 0.005
CORR = np.array([[1, 0.5, -0.2, 0.3], [0.5, 1, 0.1, 0.6], [-0.2, 0.1, 1, 0.2], [0.3, 0.6, 0.2, 1]])
SPREAD = math.sqrt(CORR.sum())
NORMALS = {"x, b, c, d": f"GaussianCopula([{N}, {N}, {N}, {N}], {CORR.tolist()})", "s": "x + b + c + d"}
STUDENTS = {"a, b, c, d": f"StudentTCopula([{', '.join(['StudentT(9, 0, 1)'] * 4)}], {CORR.tolist()}, df=9)"}


def by_lines(nodes, query, evidence=None, rtol=RTOL, threads=1):
    return line_answer(model_of(nodes)._question(evidence, query), Settings(rtol, threads=threads))


PRIORS = {
    "sum": ({"x": f"{E} + {E} + Gamma(2.5, 1)"}, stats.gamma(4.5)),
    "product": ({"x": "LogNormal(0, 0.8) * LogNormal(0, 0.6)"}, stats.lognorm(1)),
    "turning": ({"x": f"sqrt({N} ** 2 + {N} ** 2)"}, stats.rayleigh()),
    "kinked": ({"x": "max(Uniform(0, 1), Uniform(0, 1), Uniform(0, 1))"}, stats.beta(3, 1)),
    "varying shape": ({"n": "Geometric(0.4)", "x": "Gamma(n + 1, 1)"}, stats.expon(scale=2.5)),
    "t copula": ({**STUDENTS, "x": "a + b + c + d"}, stats.t(9, 0, SPREAD)),
    "compound margins": (
        {"a, b": f"GaussianCopula([Compound(3, {E}), {E}], [[1, 0], [0, 1]])", "x": "a + b"},
        stats.gamma(4),
    ),
}


@pytest.mark.parametrize(("nodes", "exact"), PRIORS.values(), ids=PRIORS)
def test_prior(nodes, exact):
    x = by_lines(nodes, "x").marginals["x"]
    assert_matches(x, exact, RTOL)
    assert (x.cdf(exact.ppf(1e-4)), x.sf(exact.isf(1e-4))) == pytest.approx((1e-4, 1e-4), rel=10 * RTOL)


SLOPE = CORR[0].sum() / SPREAD**2
POSTERIORS = {
    "value of the total": (
        NORMALS,
        {"s": 9},
        stats.norm(9 * SLOPE, (1 - (SLOPE * SPREAD) ** 2) ** 0.5),
        stats.norm(0, SPREAD).pdf(9),
    ),
    "values of members": (NORMALS, {"b": 2}, stats.norm(1, 0.75**0.5), stats.norm.pdf(2)),
    "share of a sum": (
        {"x": "Gamma(3, 1)", "s": "x + Gamma(4, 1)"},
        {"s": 9},
        stats.beta(3, 4, scale=9),
        stats.gamma(7).pdf(9),
    ),
    "far tail of itself": (
        {"x": f"{N} + {N}"},
        {"x": {"above": 13}},
        stats.truncnorm(13 / 2**0.5, np.inf, 0, 2**0.5),
        stats.norm.sf(13 / 2**0.5),
    ),
    "range of a difference": ({"x": N, "d": f"x - {N}"}, {"d": {"above": 0}}, stats.skewnorm(1), 0.5),
    "comparison": ({"x": N, "c": f"2 * x < {N}"}, {"c": 0}, stats.skewnorm(2), 0.5),
    "trial": ({"x": "Beta(2, 3)", "c": "Bernoulli(x)"}, {"c": 0}, stats.beta(2, 4), 0.6),
}


@pytest.mark.parametrize(("nodes", "evidence", "exact", "density"), POSTERIORS.values(), ids=POSTERIORS)
def test_posterior(nodes, evidence, exact, density):
    found = by_lines(nodes, "x", evidence)
    assert_matches(found.marginals["x"], exact, RTOL)
    assert found.log_evidence == pytest.approx(math.log(density), abs=RTOL)


def test_evidence_with_two_crossings():
    found = by_lines({"x": N, "y": f"(x + {N}) ** 2"}, "x", {"y": 4}, rtol=0.02)
    assert found.marginals["x"].var() == pytest.approx(1.5, rel=0.02)
    assert found.log_evidence == pytest.approx(math.log(stats.chi2(1, scale=2).pdf(4)), abs=0.01)


def test_a_layer_and_a_comparison_keep_their_point_masses():
    found = by_lines({**NORMALS, "ceded": "layer(s, limit=2, attach=5)", "ruin": "s > 12"}, ["ceded", "ruin"]).marginals
    total = stats.norm(0, SPREAD)
    assert found["ceded"].pmf([0, 2]) == pytest.approx([total.cdf(5), total.sf(7)], rel=1e-4)
    assert found["ruin"].pmf(1) == pytest.approx(total.sf(12), rel=1e-3)


def test_a_rare_huge_loss_across_the_lines_is_found():
    x = by_lines({"x": f"{N} + {N} + 1e4 * Bernoulli(1e-7)"}, "x", rtol=0.05).marginals["x"]
    assert x.error <= 0.05
    assert x.std() == pytest.approx(12**0.5, rel=0.05)


def test_a_density_that_one_direction_cannot_see_is_not_lost():
    found = by_lines({"x": N, "y": f"max(x, {N})"}, "x", {"y": 1}, rtol=0.05)
    assert found is None or found.log_evidence == pytest.approx(
        math.log(2 * stats.norm.pdf(1) * stats.norm.cdf(1)), abs=0.05
    )
    assert model_of({"x": N, "y": f"max(x, {N})"}).infer({"y": 1}, method="sample", rtol=0.05)["x"].pmf(
        1
    ) == pytest.approx(0.5, abs=0.05)


def test_an_invalid_model_is_left_to_the_points_which_explain_it():
    nodes = {"a": "Normal(2, 1)", "x": f"Normal(0, a) + {N}"}
    assert by_lines(nodes, "x") is None
    with pytest.raises(bp.ModelError, match="sd=-"):
        model_of(nodes).infer(method="sample")


def test_numbers_do_not_depend_on_threads():
    nodes = {**STUDENTS, "s": "a + b + c + d"}
    first, second = (by_lines(nodes, "a", {"s": {"above": 4}}, 0.05, threads).marginals["a"] for threads in (1, 3))
    assert first.ppf(0.9) == second.ppf(0.9)


def test_allocation_and_correlation_in_one_pass():
    model, level = model_of(NORMALS), 0.99
    shares = model.allocate("s", ["x", "b", "c", "d"], level, method="sample")
    tail_mean = stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)
    assert shares.converged
    assert list(shares.values()) == pytest.approx(CORR.sum(axis=1) / SPREAD * tail_mean, abs=2e-3)
    assert model.infer(query="s", method="sample", rtol=0.002).corr("x", "s") == pytest.approx(
        SLOPE * SPREAD, abs=0.004
    )


@settings(derandomize=True, max_examples=5, deadline=None)
@given(st.floats(-0.8, 0.8), st.floats(0.2, 1.0), st.floats(0.2, 1.0))
def test_two_lognormal_lines_against_quadrature(rho, first, second):
    joint = f"GaussianCopula([LogNormal(0, {first}), LogNormal(0, {second})], [[1, {rho}], [{rho}, 1]])"
    total = by_lines({"a, b": joint, "s": "a + b"}, "s").marginals["s"]
    for level in (0.01, 0.995):
        x = total.ppf(level)

        def below(z, x=x):
            return stats.norm.pdf(z) * stats.norm.cdf(
                math.log(x - math.exp(first * z)) / second, rho * z, math.sqrt(1 - rho**2)
            )

        exact = integrate.quad(below, -9, math.log(x) / first)[0]
        assert exact == pytest.approx(level, abs=10 * RTOL * min(level, 1 - level))


def test_lines_leave_a_likelihood_that_is_a_spike_between_their_points():
    nodes = {"x": "Uniform(0, 100)", "y": "Mixture([0.5, 0.5], [Normal(x, 0.002), Normal(0, 100)])"}
    found = by_lines(nodes, "x", {"y": 38.1})
    assert found is None or found.marginals["x"].ppf(0.75) == pytest.approx(38.1, abs=0.01)


@pytest.mark.parametrize("total", [30.0, 60.0])
def test_a_peak_where_one_line_explains_the_whole_total_keeps_its_weight(total):
    def moment(power):
        def density(x):
            return x**power * stats.lognorm(1).pdf(x) * stats.gamma(4).pdf(total - x)

        return integrate.quad(density, 0, total, points=[total - 12, total - 3])[0]

    nodes = {"x": "LogNormal(0, 1)", "s": "x + Gamma(2, 1) + Gamma(2, 1)"}
    x = by_lines(nodes, "x", {"s": total}, rtol=0.01).marginals["x"]
    mean = moment(1) / moment(0)
    assert x.error <= 0.01
    assert (x.mean(), x.std()) == pytest.approx((mean, math.sqrt(moment(2) / moment(0) - mean**2)), rel=0.01)


def test_lines_leave_many_findings_to_points():
    nodes = {"x": N} | {f"n{at}": f"Poisson(exp(x + 0.1 * {N}))" for at in range(30)}
    assert by_lines(nodes, "x", {f"n{at}": at % 3 for at in range(30)}) is None
