"""DDBP by slices, against closed forms and plain NumPy."""

import numpy as np
import pytest
from engines.checks import assert_matches, dense_model, model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pyddbp as bp
from pyddbp._engines.slices.chain import LineCells, SumLattices, Sums, TotalReading
from pyddbp._engines.slices.factors import all_factors, few_factors
from pyddbp._kernels.chain import Sweeper
from pyddbp._kernels.survey import normal_masses

SDS = np.array([1.0, 2.0, 0.5, 1.5, 3.0])


def matrix_of(loadings):
    return np.where(np.eye(len(loadings)), 1.0, loadings @ loadings.T)


ONE_FACTOR = matrix_of(np.array([[0.8], [0.5], [-0.4], [0.7], [0.6]]))
COVARIANCE = ONE_FACTOR * np.outer(SDS, SDS)


def normal_lines():
    return dense_model(bp.GaussianCopula([bp.Normal(0, sd) for sd in SDS], ONE_FACTOR), 5)


def by_slices(model, *evidence, **options):
    result = model.infer(*evidence, method="ddbp", **options)
    assert set(result.diagnostics["routes"].values()) == {"slices"}
    assert "audit" not in result.diagnostics
    return result


def sweep(masses, values, step, threshold):
    """One slice of lines that have only point masses."""
    lines, size = masses.shape
    starts, no_shapes = size * np.arange(lines + 1), (np.full(masses.size, -1), np.zeros((masses.size, 2, 3)))
    lattices = SumLattices(values[None, :, 0].copy(), *np.array([[step or 0.02], [0.0], [1.0], [1e-18]]), 50.0)
    edges = np.arange(-400.5, 400)
    reading = TotalReading(edges, 1.0 * (np.append(edges, np.inf) > threshold), 0 * edges)
    sums = Sums(np.zeros(len(edges) + 1), np.zeros(1), np.zeros((1, masses.size, 3)))
    cells, coefficients = (
        LineCells(starts, np.arange(masses.size), *no_shapes, step),
        values.reshape(1, -1, 1) * [1.0, 0, 0],
    )
    Sweeper(cells, masses.reshape(1, -1), coefficients, lattices, reading, sums).run()
    return sums


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from([0.0, 1.0]))
def test_a_sweep_agrees_with_enumeration(seed, lines, step):
    rng = np.random.default_rng(seed)
    # Off the exact lattice, a distance of 1 lies in the second band, which is still fine enough to part whole numbers.
    masses, values = rng.dirichlet(np.ones(3), lines), rng.integers(-1, 1, (lines, 3)) * (40.0 if step else 1.0)
    picks = np.indices((3,) * lines).reshape(lines, -1)
    chances, totals = (
        np.take_along_axis(masses, picks, 1).prod(axis=0),
        np.take_along_axis(values, picks, 1).sum(axis=0),
    )
    sums, tolerance = sweep(masses, values, step, -1), 1e-12 if step else 2e-3
    np.testing.assert_allclose(sums.totals, np.bincount(totals.astype(int) + 401, chances, 802), atol=tolerance)
    posterior = [np.bincount(own, chances * (totals >= -1), 3) for own in picks]
    np.testing.assert_allclose(sums.posterior[0, :, 0], np.ravel(posterior), atol=tolerance)
    assert sums.evidence[0] == pytest.approx(chances @ (totals >= -1), abs=tolerance)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 19))
def test_slices_side_by_side_keep_their_own_lattices_and_bands(seed, count):
    rng = np.random.default_rng(seed)
    masses, weights = rng.dirichlet(np.ones(4), (count, 3)), rng.uniform(size=count)
    values = rng.normal(size=(count, 3, 4)) * [1, 5, 40, 300]
    lattices = SumLattices(
        values[..., 0].copy(), rng.uniform(0.01, 0.1, count), 0 * weights, weights, 1e-18 * weights, 30
    )
    # A likelihood that is linear in the total has exact posteriors at any spacing.
    edges = np.arange(-6000, 6000, 0.25)
    middles = np.append(edges, 6000) - 0.125
    sums = Sums(np.zeros(len(middles)), np.zeros(count), np.zeros((count, 12, 3)))
    cells = LineCells(np.arange(0, 13, 4), np.arange(12), np.full(12, -1), np.zeros((12, 2, 3)), 0.0)
    reading, coefficients = TotalReading(edges, 6000 + middles, 0 * edges), values.reshape(count, 12, 1) * [1.0, 0, 0]
    Sweeper(cells, masses.reshape(count, 12), coefficients, lattices, reading, sums).run()
    means = (masses * values).sum(axis=2, keepdims=True)
    given_cell = 6000 + means.sum(axis=1, keepdims=True) - means + values
    assert sums.totals.sum() == pytest.approx(weights.sum(), rel=1e-9)
    np.testing.assert_allclose(sums.evidence, 6000 + means.sum(axis=(1, 2)), atol=0.2)
    found = sums.posterior[..., 0].reshape(masses.shape) / (masses * weights[:, None, None])
    np.testing.assert_allclose(found, given_cell, atol=0.2)


def test_normal_masses_keep_their_digits_in_both_tails():
    bounds, means, sds = (
        np.array([[-9.0, 0.3, 9.0, np.inf, 1.0, np.inf]]),
        np.array([[0.5, -1.0]]),
        np.array([0.8, 2.0]),
    )
    first = stats.norm(0.5, 0.8)
    expected = [first.cdf(-9), first.cdf(0.3), first.sf(0.3), first.sf(9), special.ndtr(1), special.ndtr(-1)]
    found = np.zeros((1, 7))
    normal_masses(bounds, np.array([1, 5, 7]), means, sds, found)
    np.testing.assert_allclose(found[0], [0, *expected], rtol=1e-10)


@pytest.mark.parametrize(("size", "count"), [(2, 1), (9, 2), (120, 3)])
def test_factor_analysis_finds_the_fewest_factors(size, count):
    matrix = matrix_of(np.random.default_rng(size).uniform(-0.3, 0.55, (size, count)))
    found = few_factors(matrix.round(5), 2e-4)
    assert found.loadings.shape[1] == count
    np.testing.assert_allclose(found.loadings @ found.loadings.T + np.diag(found.own_sds**2), matrix, atol=2e-4)


def test_a_matrix_with_no_pattern_takes_all_its_factors():
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(8, 14)))
    assert few_factors(matrix, 2e-4) is None
    found = all_factors(matrix, [2])
    np.testing.assert_allclose(found.loadings @ found.loadings.T + np.diag(found.own_sds**2), matrix, atol=1e-7)


def test_every_node_of_a_reinsured_portfolio():
    model, total = normal_lines(), stats.norm(0, COVARIANCE.sum() ** 0.5)
    model.add("hedged", "3 + x0 + 2 * x1 - x4")
    model.add("ceded", "layer(total, attach=5, limit=4)")
    result, weights = by_slices(model), np.array([1, 2, 0, 0, -1])
    assert_matches(result["total"], total)
    assert_matches(result["hedged"], stats.norm(3, (weights @ COVARIANCE @ weights) ** 0.5))
    assert_matches(result["x1"], stats.norm(0, 2))
    assert result["ceded"].pmf([0, 4]) == pytest.approx([total.cdf(5), total.sf(9)], abs=5e-4)


def test_a_value_of_the_total_reaches_the_lines():
    result, gain = by_slices(normal_lines(), {"total": 14}, query="x1"), COVARIANCE[1].sum() / COVARIANCE.sum()
    assert_matches(result["x1"], stats.norm(14 * gain, (4 - gain * COVARIANCE[1].sum()) ** 0.5))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(14, 0, COVARIANCE.sum() ** 0.5), abs=0.01)


def test_a_value_of_one_line_reaches_the_total():
    result, gain = by_slices(normal_lines(), {"x1": 3}, query="total"), COVARIANCE[1].sum() / 4
    assert_matches(result["total"], stats.norm(3 * gain, (COVARIANCE.sum() - 4 * gain**2) ** 0.5))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(3, 0, 2), abs=0.01)


def test_an_allocation_comes_from_backward_messages():
    found = normal_lines().allocate("total", [f"x{k}" for k in range(5)], 0.99, method="ddbp")
    expected = COVARIANCE.sum(axis=0) / COVARIANCE.sum() ** 0.5 * stats.norm.pdf(special.ndtri(0.99)) / 0.01
    assert found.converged
    assert list(found.values()) == pytest.approx(expected, abs=1e-3 * expected.mean())


@pytest.mark.parametrize("evidence", [{}, {"total": 9.0}, {"x2": 2.0}])
def test_slices_at_sobol_points_follow_the_evidence(evidence):
    matrix = np.corrcoef(np.random.default_rng(1).normal(size=(7, 30)) + np.random.default_rng(2).normal(size=30) / 2)
    model = dense_model(bp.GaussianCopula([bp.Normal(0, 1)] * 7, matrix), 7)
    rows = {"total": np.ones(7), "x0": np.eye(7)[0], "x2": np.eye(7)[2]}
    wanted = "x0" if "total" in evidence else "total"
    result = model.infer(evidence, query=wanted, method="ddbp", rtol=0.03)
    mean, variance = 0.0, rows[wanted] @ matrix @ rows[wanted]
    for name, value in evidence.items():
        shared, own = rows[wanted] @ matrix @ rows[name], rows[name] @ matrix @ rows[name]
        mean, variance = value * shared / own, variance - shared**2 / own
        assert result.log_evidence == pytest.approx(stats.norm.logpdf(value, 0, own**0.5), abs=0.05)
    assert (result.diagnostics["tried"], result.converged) == (["slices"], True)
    assert_matches(result[wanted], stats.norm(mean, variance**0.5), 0.03)


def test_a_t_copula_keeps_its_tail():
    model = dense_model(bp.StudentTCopula([bp.StudentT(6, 0, sd) for sd in SDS], ONE_FACTOR, 6), 5)
    assert_matches(by_slices(model, query="total", rtol=3e-3)["total"], stats.t(6, 0, COVARIANCE.sum() ** 0.5), 3e-3)


def test_a_common_cause_is_conditioned_on_and_learnt():
    lines = {f"x{k}": f"Gamma({k + 1}, 1 / rate)" for k in range(4)}
    model = model_of(rate="Gamma(9, 1)", **lines, total=" + ".join(lines))
    assert_matches(by_slices(model, query="total")["total"], stats.betaprime(10, 9))
    assert_matches(by_slices(model, {"total": 2}, query="rate")["rate"], stats.gamma(19, scale=1 / 3))


def test_point_masses_of_the_lines_meet_in_the_total():
    margins = [bp.Compound(bp.Poisson(mean), bp.Exponential(mean=2)) for mean in (0.4, 0.7, 1.0)]
    result = by_slices(dense_model(bp.GumbelCopula(margins, 2), 3), query="total", rtol=3e-3)["total"]
    assert result.pmf(0) == pytest.approx(np.exp(-np.linalg.norm([0.4, 0.7, 1.0])), abs=1e-3)
    assert result.mean() == pytest.approx(4.2, rel=3e-3)


def test_a_total_of_counts_stays_on_its_lattice():
    model = dense_model(bp.ClaytonCopula([bp.Bernoulli(0.3)] * 3, 1.5), 3)
    one, two, three = (np.arange(1, 4) * (0.7**-1.5 - 1) + 1) ** (-1 / 1.5)
    found = by_slices(model, query="total")["total"].pmf([0, 1, 2])
    assert found == pytest.approx([three, 3 * (two - three), 3 * (one - 2 * two + three)], abs=2e-4)


def test_a_chain_with_additive_noise_is_a_sum_of_its_draws():
    nodes = {"x0": "Gamma(2, 4)", "x1": "Gamma(1, 8) + x0", "x2": "Gamma(3, 16) + x1 - x0", "x3": "Gamma(1, 32) - x2"}
    model = model_of(**nodes, x4="Gamma(2, 32) + x1", total="4 * x0 + 3 * x1 + 3 * x2 + x3 + x4 - 2 * (x1 - x0)")
    assert_matches(by_slices(model, query="total")["total"], stats.gamma(9, scale=32))


def test_many_lines_whose_slices_are_narrow():
    size = 60
    model = dense_model(bp.GaussianCopula([bp.Normal(0, 1)] * size, matrix_of(np.full((size, 1), 0.9))), size)
    assert_matches(by_slices(model, query="total")["total"], stats.norm(0, (0.81 * size**2 + 0.19 * size) ** 0.5))


def test_many_lines_under_two_factors_are_allocated():
    matrix = matrix_of(np.random.default_rng(0).uniform(0, 0.6, (30, 2)))
    model = dense_model(bp.GaussianCopula([bp.Normal(0, 1)] * 30, matrix), 30)
    found = model.allocate("total", [f"x{k}" for k in range(30)], 0.99, method="ddbp", rtol=0.01)
    expected = matrix.sum(axis=0) / matrix.sum() ** 0.5 * stats.norm.pdf(special.ndtri(0.99)) / 0.01
    assert list(found.values()) == pytest.approx(expected, abs=2e-3 * expected.mean())


def test_threads_give_the_same_numbers():
    one, two = (by_slices(normal_lines(), {"total": {"above": 9}}, query="x0", threads=n, rtol=0.01) for n in (1, 2))
    assert (one["x0"].ppf([0.01, 0.99]) == two["x0"].ppf([0.01, 0.99])).all()


def test_what_slices_cannot_read_goes_on_to_the_regions():
    model = dense_model(bp.GaussianCopula([bp.Normal(0, 1)] * 2, [[1, 0.5], [0.5, 1]]), 2)
    model.add("size", "abs(total)")
    result = model.infer(query=["total", "size"], method="ddbp", rtol=0.01)
    assert result.diagnostics["tried"] == ["slices", "regions"]
    assert_matches(result["size"], stats.halfnorm(0, 3**0.5), 0.01)


def test_impossible_evidence_is_named():
    model = dense_model(bp.ClaytonCopula([bp.Uniform(0, 1)] * 2, 2), 2)
    with pytest.raises(bp.ImpossibleEvidenceError):
        model.infer({"total": {"above": 2.5}}, query="x0", method="ddbp")


@pytest.mark.parametrize("evidence", [{}, {"total": {"above": 0}}])
def test_lines_that_one_factor_all_but_fixes(evidence):
    matrix = 0.9995 + 0.0005 * np.eye(4)
    model = dense_model(bp.GaussianCopula([bp.Normal(0, 1)] * 4, matrix), 4)
    law = (stats.halfnorm if evidence else stats.norm)(0, matrix.sum() ** 0.5)
    assert_matches(by_slices(model, evidence, query="total", rtol=0.03)["total"], law, 0.03)
