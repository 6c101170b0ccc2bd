"""Sobol points against SciPy's, and the tallies against plain NumPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pyddbp._kernels.crossings import Secants, weigh_stretches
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
    levels, scores, shifts = random.random(999), random.normal(size=(3, 999)), random.normal(size=(3, 4))
    shifts[:, 0] = 0
    ends, scales, components = np.array([0.1, 0.5, 0.6, 1.0]), np.array([1.0, 2, 3, 4]), np.empty(999, np.intp)
    picked = ends.searchsorted(levels)
    wanted = scores * scales[picked] + shifts[:, picked]
    displace(levels, ends, shifts, scales, scores, components)
    assert scores == pytest.approx(wanted, abs=1e-14)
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


def test_lines_with_gaps_and_any_layout_keep_their_mass():
    scores = 0.25 * (np.arange(-24, 24)[:, None] + (np.arange(75) + 0.5) / 75)
    logs = np.where(np.abs(scores - 1) < 0.5, -np.inf, stats.norm.logpdf(scores) + np.log(0.25 / 75))
    bounds, (masses, squares) = np.array([-1.0, 1.0, 2.5]), np.zeros((2, 4))
    add_lines(np.asfortranarray(scores), logs, bounds, masses, squares)
    wanted = stats.norm.cdf([-1, 0.5, 2.5, 9]) - stats.norm.cdf([-9, -1, 1.5, 2.5])
    assert masses == pytest.approx(wanted, rel=0.02)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_secants_follow_roots_down_each_line(sign):
    random, size = np.random.default_rng(0), 150
    along, heights = np.linspace(-3, 3, 12)[:, None] + random.random(size), random.uniform(2, 9, size)
    guesses = [np.full(size, own) for own in (0.0, 1.0, -9.0, 9.0, sign)]
    searches = Secants(*guesses, False, along, roots := np.empty(along.shape))
    outer, inner, own = along[0].copy(), np.zeros(size), heights
    while len(own):
        left = searches.advance(sign * (np.exp(outer) + np.exp(inner) - own), outer, inner, 0.1, 1e-4)
        searches.drop_ended(kept := np.empty(left, np.intp))
        outer, inner, own = outer[kept], inner[kept], own[kept]
    rests = heights - np.exp(along)
    assert roots == pytest.approx(np.where(rests > np.exp(-9), np.log(np.abs(rests)), -np.inf), abs=1e-4)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(0, 4), st.integers(0, 2**32))
def test_stretches_are_weighed_and_picked_as_scipy_would(count, seed):
    random = np.random.default_rng(seed)
    roots, scores = np.sort(random.normal(0, 2, (count, 70)), axis=0), random.normal(size=70)
    is_allowed = (np.arange(count + 1)[:, None] + random.integers(2, size=70) * (count > 0) + 1) % 2
    weigh_stretches(roots, is_allowed.astype(np.int8), scores, totals := np.empty(70), levels := np.empty(70))
    ends = np.vstack((np.zeros(70), stats.norm.cdf(roots), np.ones(70)))
    assert totals == pytest.approx((is_allowed * np.diff(ends, axis=0)).sum(axis=0), abs=1e-11)
    passed = (is_allowed * np.diff(np.minimum(ends, np.where(levels < 0, -levels, 1 - levels)), axis=0)).sum(axis=0)
    assert passed == pytest.approx(stats.norm.cdf(scores) * totals, abs=1e-11)
