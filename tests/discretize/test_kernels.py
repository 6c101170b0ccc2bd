import numpy as np
import pytest
from discretize import plain
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm, truncnorm

from pyddbp._kernels.coupling import cell_scores, match_margins, push, push_lines
from pyddbp._kernels.cutting import inner_ends, split_and_merge
from pyddbp._kernels.intervals import cell_errors, extrapolate
from pyddbp._kernels.spread import level_set, normal_table, spread

seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=40, derandomize=True, deadline=None)
NO_ATOMS = np.empty(0)


def dense(found, shape):
    table = np.zeros(shape)
    np.add.at(table, tuple(found[0]), found[1])
    return table


def one_segment(cells):
    return np.eye(1, cells, dtype=np.uint8)[0]


@quick
@given(seeds, st.sampled_from([1e-150, 1.0, 1e150]))
def test_spread_matches_numpy_at_any_scale(seed, scale):
    rng = np.random.default_rng(seed)
    corners, edges = rng.normal(size=(4, 12)), np.sort(rng.normal(size=9))
    found = spread(corners * scale, (3, 4), edges * scale, NO_ATOMS, False, 0.0, 1000)
    assert_allclose(dense(found, (3, 4, 8)).reshape(12, 8), plain.spread_table(corners, edges), atol=1e-12)


@quick
@given(seeds)
def test_spread_keeps_overflow_in_the_end_cells(seed):
    rng = np.random.default_rng(seed)
    corners, edges = 3 * rng.normal(size=(4, 10)), np.sort(rng.normal(size=5))
    found = spread(corners, (10,), edges, NO_ATOMS, True, 0.0, 1000)
    unbounded = np.concatenate([[-1e9], edges[1:-1], [1e9]])
    assert_allclose(dense(found, (10, 4)), plain.spread_table(corners, unbounded), atol=1e-12)


@quick
@given(seeds, st.sampled_from([1, -1]))
def test_spread_of_an_extreme_matches_numpy(seed, extreme):
    rng = np.random.default_rng(seed)
    first, second = np.sort(rng.normal(size=(2, 2, 10)), axis=1)
    edges = np.sort(rng.normal(size=7))
    corners = (np.maximum if extreme > 0 else np.minimum)(first[:, None], second[None]).reshape(4, 10)
    found = spread(corners, (10,), edges, NO_ATOMS, False, 0.0, 1000, np.concatenate([first, second]), extreme)
    below = np.array([np.clip((edges - low[:, None]) / (high - low)[:, None], 0, 1) for low, high in (first, second)])
    expected = below.prod(axis=0) if extreme > 0 else 1 - (1 - below).prod(axis=0)
    assert_allclose(dense(found, (10, 6)), np.diff(expected), atol=1e-12)


def test_flat_rows_go_to_their_atom_or_their_interval_and_invalid_rows_nowhere():
    corners = np.tile([2.5, 0.5, np.nan, 1.0], (4, 1))
    found = spread(corners, (4,), np.array([0.0, 1.0, 3.0]), np.array([2.5]), False, 0.0, 10)
    assert dense(found, (4, 3)).tolist() == [[0, 0, 1], [1, 0, 0], [0, 0, 0], [1, 0, 0]]


def test_spread_refuses_before_it_allocates():
    corners = np.array([[0.0], [5.0], [5.0], [10.0]])
    assert spread(corners, (1,), np.arange(11.0), NO_ATOMS, True, 0.0, 9) is None


@quick
@given(seeds)
def test_level_set_is_the_slope_of_the_distribution(seed):
    corners = np.random.default_rng(seed).normal(size=(4, 20))
    mass, density = level_set(corners, 0.1, 0.0, 0.0)
    assert not mass.any()
    assert_allclose(density, plain.spread_table(corners, 0.1 + np.array([-1e-7, 1e-7]))[:, 0] / 2e-7, atol=1e-4)
    assert_allclose(
        level_set(corners, 1.0, 1.0, 0.0)[0], plain.spread_table(corners, np.array([0.5, 1.5]))[:, 0], atol=1e-12
    )


@quick
@given(seeds)
def test_normal_table_matches_numpy(seed):
    rng = np.random.default_rng(seed)
    centre, width, sd = rng.normal(size=30), 10 ** rng.uniform(-2, 1, 30), 10 ** rng.uniform(-1, 0.5, 30)
    edges = np.sort(rng.normal(0, 3, size=12))
    found, exact = normal_table(centre, width, sd, edges, False), plain.normal_masses(centre, width, sd, edges)
    # A narrow uniform is taken as added variance, which leaves an error of the fourth order in its width.
    allowed = np.where(width <= 0.7 * sd, (width / sd) ** 4 / 2000, 0.0) + 1e-10
    assert (np.abs(found - exact) <= allowed[:, None]).all()


@pytest.mark.parametrize("centre", [-9.0, -1.0, 0.3, 2.0, 9.0])
@pytest.mark.parametrize("width", [1e-3, 3.0])
def test_normal_table_keeps_overflow_in_the_end_cells(centre, width):
    row = np.array([centre]), np.array([width]), np.ones(1)
    found = normal_table(*row, np.array([-2.0, -1.0, 1.0, 2.0]), True)
    assert_allclose(found, plain.normal_masses(*row, np.array([-60.0, -1.0, 1.0, 60.0])), atol=1e-10)


def test_normal_table_keeps_far_tails():
    found = normal_table(np.zeros(1), np.zeros(1), np.ones(1), np.arange(0, 37.1, 0.25), False)
    assert_allclose(found[0], -np.diff(norm.sf(np.arange(0, 37.1, 0.25))), rtol=1e-11)


def test_entropy_error_matches_numpy():
    edges = np.linspace(-5, 5, 41)
    masses = np.diff(norm.cdf(edges))
    needs, total = cell_errors(edges, masses, one_segment(40), False, False)
    assert_allclose(needs[0] ** 3, plain.entropy_error(edges, masses), rtol=1e-8)
    assert total == pytest.approx(plain.entropy_error(edges, masses).sum())


def test_splitting_matches_numpy_where_widths_show_no_trend():
    edges, shares = np.arange(7.0), np.array([1.0, 1.0, 5.0, 0.01, 1.0, 1.0])
    found = split_and_merge(edges, shares, one_segment(6), np.array([13], dtype=np.intc))
    assert_allclose(found, plain.split_evenly(edges, shares, 13))


def test_splitting_continues_a_geometric_trend():
    found = split_and_merge(10.0 ** np.arange(5), np.ones(4), one_segment(4), np.array([12], dtype=np.intc))
    assert_allclose(found, np.geomspace(1, 1e4, 13))


@quick
@given(seeds)
def test_doubling_the_counts_halves_every_cell_and_keeps_breaks(seed):
    rng = np.random.default_rng(seed)
    edges, shares = np.cumsum(rng.lognormal(size=11)), rng.lognormal(size=10)
    starts, counts = np.array([1, 0, 0, 0, 1, 0, 0, 0, 0, 1], dtype=np.uint8), np.array([3, 5, 2], dtype=np.intc)
    coarse, fine = (split_and_merge(edges, shares, starts, counts * k) for k in (1, 2))
    assert (np.diff(fine) > 0).all()
    assert (fine[::2] == coarse).all()
    assert np.isin(edges[[0, 4, 9, 10]], coarse).all()


@quick
@given(seeds)
def test_extrapolation_matches_numpy(seed):
    rng = np.random.default_rng(seed)
    edges, masses, coarse = np.cumsum(rng.lognormal(size=13)), rng.dirichlet(np.ones(12)), rng.dirichlet(np.ones(6))
    assert_allclose(
        extrapolate(edges, masses, edges[::2].copy(), coarse, 1 / 3), plain.extrapolated(masses, coarse, 1 / 3)
    )


def test_inner_ends_lie_strictly_inside_and_close_to_their_edges():
    edges = np.array([-3.0, 0.0, 1e-30, 2.0, 5e12, 5e12 + 1])
    ends = inner_ends(edges, 8e-15)
    assert ((edges[:-1] < ends[0]) & (ends[0] < ends[1]) & (ends[1] < edges[1:])).all()
    assert_allclose(ends[1] - ends[0], np.diff(edges), rtol=0.1)


@quick
@given(seeds)
def test_match_margins_matches_numpy(seed):
    rng = np.random.default_rng(seed)
    joint, rows, columns = rng.uniform(0.1, 1, (4, 6)), rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(6))
    expected = plain.matched_margins(joint, rows, columns)
    match_margins(joint, rows, columns, 100)
    assert_allclose(joint, expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(5,), (5, 4), (5, 4, 3)])
def test_push_matches_numpy(shape):
    rng = np.random.default_rng(1)
    table, joint, scores = rng.random((*shape, 6)), rng.random(shape), rng.normal(size=(len(shape), 5))
    index = np.ascontiguousarray(np.nonzero(table), dtype=np.intc)
    found = push(index, table.ravel(), joint.ravel(), scores, np.array(joint.strides, dtype=np.intp) // 8, 6)
    weights = [joint, *(joint * scores[axis, place] for axis, place in enumerate(np.indices(shape)))]
    assert_allclose(found.T, [np.tensordot(weight, table, len(shape)) for weight in weights])


def test_cell_scores_are_the_truncated_normals_moments():
    scores = np.linspace(-6, 6, 13)
    bounds = np.stack([scores[:-1], scores[1:]])
    found, resolved, ends = cell_scores(np.diff(norm.cdf(scores)), bounds, 2 * bounds, one_segment(12))
    mean, variance = truncnorm.stats(*bounds)
    assert_allclose(found * np.sqrt(resolved), mean, rtol=1e-6)
    assert_allclose(ends.mean(axis=0), 2 * mean, rtol=1e-6)
    assert_allclose(np.diff(ends, axis=0)[0] ** 2 / 12, 4 * variance, rtol=1e-4)


@pytest.mark.parametrize("slope", [2.0, -2.0])
def test_push_lines_matches_numpy(slope):
    across, weights, along = np.array([-1.0, 0.5]), np.array([0.4, 0.6]), np.linspace(-9, 9, 7)
    edges = np.array([-50.0, -3.0, 0.2, 0.3, 4.0, 50.0])
    found = push_lines(across[:, None] + slope * along, across, weights, along, edges)
    scores = (edges - across[:, None]) / slope
    masses, moments = np.abs(np.diff(norm.cdf(scores))), -np.sign(slope) * np.diff(norm.pdf(scores))
    assert_allclose(found.T, [weights @ masses, (weights * across) @ masses, weights @ moments], atol=1e-14)
