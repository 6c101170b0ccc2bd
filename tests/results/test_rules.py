"""The rules of quadrature, interpolation and inversion that all engines share, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import interpolate, special, stats

from pyddbp._laws.inversion import scores_between, weighted_quantiles
from pyddbp._laws.masses import masses_between
from pyddbp._laws.quadrature import hermite, interpolated, legendre, log_sum


@pytest.mark.parametrize("count", [3, 150, 400])
def test_gauss_rules_have_the_moments_of_their_laws(count):
    for (nodes, weights), law in ((hermite(count), stats.norm()), (legendre(count), stats.uniform(-1, 2))):
        assert [weights @ nodes**k for k in range(5)] == pytest.approx([law.moment(k) for k in range(5)], abs=1e-11)


def test_interpolation_goes_through_the_nearest_points():
    random = np.random.default_rng(0)
    grid, values = np.sort(random.random(12)), random.random(12)
    for place, near in ((grid[0] - 0.01, slice(4)), (grid[5:7].mean(), slice(4, 8)), (grid[-1], slice(8, 12))):
        wanted = interpolate.barycentric_interpolate(grid[near], values[near], place)
        assert interpolated(grid, values, np.array([place]), 4)[0] == pytest.approx(float(wanted))


def test_weighted_quantiles_are_those_of_repeated_values():
    random = np.random.default_rng(1)
    values, counts, levels = random.normal(size=30), random.integers(1, 5, 30), random.random(50)
    wanted = np.quantile(values.repeat(counts), levels, method="inverted_cdf")
    assert weighted_quantiles(values, counts, levels).tolist() == wanted.tolist()


def test_masses_and_scores_keep_their_digits_in_both_tails():
    edges = np.array([-np.inf, -30, -9, 0.5, 9, 30, np.inf])
    masses = masses_between(special.ndtr(edges), special.ndtr(-edges))
    assert scores_between(masses) == pytest.approx(edges[1:-1], rel=1e-12)


def test_the_log_of_a_sum():
    logs = np.array([[-1000.0, 800.0], [-1001.0, -np.inf]])
    assert log_sum(logs) == pytest.approx(special.logsumexp(logs, axis=0))
