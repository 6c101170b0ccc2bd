"""Sobol points against SciPy's, and the tallies against plain NumPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pyddbp._kernels.sobol import displace, over_core
from pyddbp._kernels.tally import add_lines, add_points
from pyddbp._laws.sobol import Sobol, _directions


def test_direction_numbers_give_scipys_points():
    directions, wanted = _directions(60), stats.qmc.Sobol(60, scramble=False, bits=32).random(4096)
    index = np.arange(4096)
    gray = index ^ (index >> 1)
    bits = np.bitwise_xor.reduce([directions[:, bit] * (gray[:, None] >> bit & 1) for bit in range(12)])
    assert (sum((bits >> bit & 1) * 0.5 ** (bit + 1) for bit in range(32)) == wanted).all()


def test_scrambled_points_are_stratified_and_differ_by_seed():
    first, second, halves = np.empty((3, 6, 1024))
    Sobol(5, (0,)).fill(1024, first)
    Sobol(5, (1,)).fill(1024, second)
    for start in (0, 512):
        Sobol(5, (0,)).fill(1024 + start, halves[:, start : start + 512])
    levels = np.vstack((first[0], special.ndtr(first[1:])))
    assert np.abs(np.sort(levels * 1024, axis=1) - np.arange(0.5, 1024)).max() < 0.501
    assert (np.histogram2d(*levels[:2], 32, [[0, 1], [0, 1]])[0] == 1).all()
    assert (first == halves).all()
    assert (first != second).all()


def test_displacing_matches_numpy():
    random = np.random.default_rng(0)
    levels, scores, shifts = random.random(99), random.normal(size=(3, 99)), random.normal(size=(3, 4))
    ends, scales, components = np.array([0.1, 0.5, 0.6, 1.0]), np.array([1.0, 2, 3, 4]), np.empty(99, np.intp)
    picked = ends.searchsorted(levels)
    wanted = scores * scales[picked] + shifts[:, picked]
    displace(levels, ends, shifts, scales, scores, components)
    assert (scores == wanted).all()
    assert (components == picked).all()


@pytest.mark.parametrize("count", [0, 3, 70])
def test_a_mixtures_density_matches_numpy(count):
    random = np.random.default_rng(count)
    scores, shifts, logs = random.normal(0, 2, (4, 150)), random.normal(size=(count, 4)), random.normal(size=count)
    over_core(scores, 0.3, shifts, logs, 0.2, -1.0, 0.4, 0.01, found := np.empty(150))
    wanted = 0.3 + np.exp(shifts @ scores + logs[:, None]).sum(axis=0) + np.exp(0.2 * (scores**2).sum(axis=0) - 1)
    assert found == pytest.approx(wanted + 0.01 * np.exp(0.4 * scores**2).sum(axis=0), rel=1e-5)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(0, 9), st.integers(0, 2**32))
def test_points_match_bincount(count, seed):
    random = np.random.default_rng(seed)
    values, weights, bounds = random.integers(-1, 11, 50) / 1.0, random.random(50), np.arange(count) / 1.0
    masses, squares = np.zeros((2, count + 1))
    add_points(values, weights, bounds, masses, squares)
    assert masses == pytest.approx(np.bincount(bounds.searchsorted(values), weights, count + 1))
    assert squares == pytest.approx(np.bincount(bounds.searchsorted(values), weights**2, count + 1))


ATOM = np.nextafter(1.0, 0), 1.0


@pytest.mark.parametrize(
    ("function", "bounds", "below", "error"),
    [
        (lambda s: np.exp(0.6 * s), np.geomspace(0.1, 10, 99), stats.lognorm(0.6).cdf, 1e-4),
        (lambda s: -np.exp(0.6 * s), -np.geomspace(10, 0.1, 99), lambda x: stats.lognorm(0.6).sf(-x), 1e-4),
        (lambda s: s * s, np.geomspace(1e-8, 16, 30), stats.chi2(1).cdf, 2e-3),
        (
            lambda s: np.maximum(np.exp(s / 2), 1),
            [*ATOM, 1.05, 3],
            lambda x: (x >= 1) * stats.lognorm(0.5).cdf(x),
            1e-3,
        ),
    ],
    ids=["rising", "falling", "two crossings", "point mass"],
)
def test_lines_integrate_exactly(function, bounds, below, error):
    scores = 0.5 * (np.arange(-14, 14)[:, None] + (np.arange(40) + 0.5) / 40)
    bounds = np.array(bounds)
    masses, squares = np.zeros((2, len(bounds) + 1))
    add_lines(function(scores), stats.norm.logpdf(scores) + np.log(0.5 / 40), bounds, masses, squares)
    wanted = below(bounds)
    assert masses.sum() == pytest.approx(1, abs=1e-6)
    assert (np.abs(masses.cumsum()[:-1] / masses.sum() - wanted) <= error * np.minimum(wanted, 1 - wanted)).all()
