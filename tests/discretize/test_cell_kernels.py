"""The kernels that lay out, fill and merge cells, and those that find distinct values, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pyddbp._kernels import cutting, grouping, intervals

seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=25, deadline=None, derandomize=True)


@quick
@given(seeds, st.booleans())
def test_group(seed, skip_negative):
    keys = np.random.default_rng(seed).integers(-2, 9, (3, 300), dtype=np.int64).repeat(2, axis=1)
    first, kind = np.empty((2, 600), np.int64)
    count, kept = grouping.group(keys, skip_negative, first, kind), (keys[0] >= 0) | (not skip_negative)
    assert first[:count].tolist() == sorted(kept.nonzero()[0][np.unique(keys[:, kept], True, axis=1)[1]])
    assert (keys[:, first[kind[kept]]] == keys[:, kept]).all()
    assert (kind[~kept] == keys[0, ~kept]).all()


def test_repeats_and_divisors():
    values = np.array([-np.inf, -1, -1, 0, 0.3, 0.1 + 0.2, 5, np.inf, np.nan])
    assert values[: grouping.drop_repeats(values, 1.0)].tolist() == [-1, 0, 0.3, 5]
    assert grouping.common_divisor(np.array([-12.0, 0, 30]), 1, 0, 100) == 6
    assert grouping.common_divisor(np.array([0.1 + 0.2, 0.9]), 10, 1e-14, 100) == 3
    assert (
        grouping.common_divisor(np.array([1, 0.5]), 1, 0, 100) == grouping.common_divisor(np.arange(9.0), 1, 0, 7) == 0
    )


@quick
@given(seeds)
def test_pool(seed):
    random, tails = np.random.default_rng(seed), np.array([1e-9, 0.01, 0.2, 0.5])
    points, masses = np.append(random.normal(size=50), [np.nan, np.inf]), random.random(52) * (random.random(52) > 0.1)
    usable = np.argsort(points)[(np.isfinite(points) & (masses > 0))[np.argsort(points)]]
    shares = masses[usable] / masses[usable].sum()
    places, below, quantiles = cutting.pool(points, masses, points.argsort(), tails)
    assert places.tolist() == points[usable].tolist()
    assert below == pytest.approx(shares.cumsum())
    assert quantiles == pytest.approx(np.interp([*tails, *(1 - tails[-2::-1])], below - shares / 2, places))

    even, rough = cutting.first_shares(quantiles, places, below)
    passed = np.diff(np.interp(quantiles, places, below))
    assert (even.tolist(), rough) == ([1 / 6] * 6, pytest.approx(passed / passed.sum()))


def test_a_layout_reaches_a_near_bound_and_drops_empty_slivers():
    edges, passed = np.array([1e-12, 1e-9, 0.5, 1, 4]), np.array([1e-9, 1e-3, 0.3, 0.5, 0.9])
    assert cutting.reach_bounds(edges, (0, 100), passed).tolist() == [0, 1e-9, 0.5, 1, 4]
    assert cutting.reach_bounds(edges, (-np.inf, 5), passed).tolist() == [*edges, 5]


def test_guards_stop_at_bounds():
    edges, layout = np.array([0.5, 1.5, 2.5]), np.array([0.5, 1.0, 2.5])
    guarded, guards = cutting.with_guards(edges, layout, (0.5, np.inf), 0)
    assert (guarded.tolist(), guards) == ([0.5, 1.5, 2.5, 2.65], (False, True))
    assert cutting.with_guards(edges, layout, (-np.inf, 2.5), 1)[0].tolist() == [-0.5, 0.5, 1.5, 2.5]


def test_middles_and_rising_points():
    middles, flat = cutting.middles_of(np.array([[0.0, 4, 7], [3.2, 4, 8.4]]), 2)
    assert (middles.tolist(), flat) == ([2, 4, 8], 1)
    assert cutting.rises(np.array([-1, 0, 1e-9]))
    assert not any(cutting.rises(np.array(own, float)) for own in ([1], [0, 1, 1 + 1e-15], [0, np.nan, 1], [0, np.inf]))


@pytest.mark.parametrize("lumped", [False, True])
def test_masses_between_edges_keep_both_tails(lumped):
    edges = np.array([-30.0, -20, -1, 2, 20, 30])
    found = intervals.between_edges(stats.norm.cdf(edges)[None], stats.norm.sf(edges)[None], lumped, 6)
    exact = [stats.norm.sf(20), stats.norm.sf(1), stats.norm.cdf(2) - stats.norm.sf(1), *stats.norm.sf([2, 20]), 0]
    assert found[0] == pytest.approx(exact, rel=1e-12, abs=0)
    ends = intervals.between_edges(np.array([[0.1, 0.5, 0.7]]), np.array([[0.9, 0.5, 0.3]]), lumped, 2)
    assert ends[0] == pytest.approx([0.5, 0.5] if lumped else [0.4, 0.2])


def test_pairs_merge_within_segments():
    edges, starts = np.arange(8.0), np.array([1, 0, 0, 1, 0, 0, 0], np.uint8)
    ends = np.array([[0, 1, 2, 3, 4, 5.5, 6, 9], [1, 2, 3, 4, 5, 5.5, 7, 9]])
    edges, ends, masses = intervals.merge_pairs(edges, ends, 2.0 ** np.arange(8), starts)
    assert edges.tolist() == [0, 2, 3, 5, 6, 7]
    assert ends.tolist() == [[0, 2, 3, 5.5, 6, 9], [2, 3, 5, 5.5, 7, 9]]
    assert masses.tolist() == [3, 4, 24, 32, 64, 128]


def test_cells_at_a_bound_or_a_cliff_hide_their_error():
    def error(masses, guards, start=0, atoms=()):
        starts = np.bincount([0, start], minlength=4).astype(np.uint8)
        return intervals.unseen_error(np.arange(5.0), np.array(masses), np.array(atoms, float), starts, guards, 1e-4)

    assert error([0.1, 0.4, 0.4, 0.1], (True, True)) == 0
    assert error([0.1, 0.4, 0.4, 0.1], (False, True)) == pytest.approx(0.1 * 0.1 / 1e-3)
    assert error([0.1, 0.4, 0.4, 0.05, 0.05], (False, True), atoms=[0]) == pytest.approx(0.1 * 0.1 / 0.5)
    assert error([0.01, 0.4, 0.4, 0.19], (True, True)) == pytest.approx(0.1 * 0.4 / 0.1)
    assert error([0.01, 0.4, 0.4, 0.19], (True, True), start=1) == 0


def test_cell_means():
    random, starts = np.random.default_rng(0), np.array([0, 1, 4], np.intp)
    values, weights = random.random((2, 6, 3)), random.random(6)
    exact = np.add.reduceat(values * weights[:, None], starts, axis=1)
    assert intervals.cell_means(values, weights, starts) == pytest.approx(exact)
