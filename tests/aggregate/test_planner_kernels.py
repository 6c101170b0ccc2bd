"""The kernels that choose lattices and judge their readings, against plain NumPy."""

import numpy as np
import pytest

from pyddbp._kernels.planner import MAX_SIZE, Planner, affordable

#: For two totals: the rest, the chance of any claim, the noise, the deviation and the longest step.
SCALES = np.array([[0.9, 1, 1e-14, 10, np.inf], [0.5, 0.6, 1e-9, 4, 0.1]])


def planner_of(bounds=(0, 1e6, 0, 900), middle=20.0, nonnegative=True, whole=False, scales=SCALES):
    rest, active, noise, deviation, steps = scales.T
    extents, counts = np.zeros((len(scales), 10)), np.tile([20.0, 20, 0, np.inf], (len(scales), 1))
    extents[:, 0], extents[:, 1], extents[:, 3], extents[:, 6:] = middle, deviation, noise, bounds
    return Planner(extents, counts, rest.copy(), active.copy(), steps.copy(), (1, 1), 2.0, nonnegative, whole)


def jobs_for(planner, y):
    """The codes of the first total's points, and for those in range their window's start and their grid."""
    codes = planner.choose(np.zeros(len(y), np.int64), y, 1e-15)
    _, grid, starts, grids = planner.describe(codes[codes >= 0])
    assert len(grids) == len(set(codes[codes >= 0]))
    return codes, starts, grids[grid]


def test_a_long_tail_gets_damped_grids_that_grow_fourfold():
    y = np.geomspace(0.01, 0.99e6, 50)
    codes, starts, grids = jobs_for(planner_of(), np.append([-1, 1e6], y))
    length = np.minimum(4 ** np.ceil(np.log2(np.maximum(3 * y, 4)) / 2), 2**21)
    reach, tilt = np.where(length < 2**21, 1 / 3, 1), np.select([length < 4096, length < 2**21], [-32, -5])
    assert codes[:2].tolist() == [-1, -2]
    assert not starts.any()
    assert grids == pytest.approx(np.column_stack([length, -reach * length, reach * length + 2, tilt / length]))


def test_two_long_tails_get_centred_grids():
    _, starts, grids = jobs_for(planner_of((-1e6, 1e6, -80, 120), nonnegative=False), np.array([25.0, -400, 9e5]))
    assert grids[:, 0].tolist() == [1024, 4096, 2**22]
    assert starts == pytest.approx([20 - 0.45 * 1024, 20 - 0.45 * 4096, -1e6])
    assert not grids[:, 3].any()


def test_first_sizes_show_combs_and_whole_steps():
    both, first = np.arange(2, dtype=np.int64), np.zeros(2, np.int64)
    assert planner_of().first_sizes(both, first, np.array([[2000.0, 0, 0, 0]]), False).tolist() == [1024, 32768]
    grids = np.array([[2.0**14, 0, 0, 0], [2.0**15, 0, 0, 0]])
    assert planner_of(whole=True).first_sizes(first, both, grids, False).tolist() == [2**14, 1024]
    assert planner_of(whole=True).first_sizes(first, both, grids, True).tolist() == [2**14, 2**15]


def test_a_few_lattices_start_at_one_size_and_a_long_series_at_half_the_usual():
    planner, first = planner_of(bounds=(15, 1e6, 15, 900), scales=SCALES[:1]), np.zeros(8, np.int64)
    flanked = np.array([[64.0, 0, 0, 0], [128, 0, 0, 0]])
    assert planner.first_sizes(first[:1], first[:1], flanked, False).tolist() == [1024]
    assert planner.first_sizes(first[:2], np.arange(2, dtype=np.int64), flanked, False).tolist() == [2048, 2048]
    damped = np.array([[4096.0, 0, 0, -5 / 4096]])
    assert planner.first_sizes(first, first, damped, False).tolist() == [512] * 8
    assert planner.first_sizes(first, first, damped, True).tolist() == [1024] * 8


def test_sizes_grow_within_the_budget():
    def grown(sizes, wanted):
        return affordable(np.array(sizes, np.int64), np.array(wanted, float)).tolist()

    assert grown([256, 256, 1024], [300, 2048, 0]) == [2048, 2048, 1024]
    assert grown([256, 256], [300, 1e9]) == [512, MAX_SIZE]
    assert grown([1024] * 33, [1e6] * 32 + [2000]) == [2**17] * 32 + [2048]


@pytest.mark.parametrize("pointwise", [False, True])
def test_judge(pointwise):
    random, planner, sizes = np.random.default_rng(1), planner_of(), np.array([256, 2048, 4096, 8192], np.int64)
    found, exact, job = random.random((5, 40)) ** 8, random.random((3, 40)) ** 8, random.integers(-1, 4, 40)
    rest, active, noise, deviation, _ = SCALES[job % 2].T
    miss, size, share = found[3] - noise, (found[:2] + exact[:2]).min(axis=0), 1
    if pointwise:
        miss, size, share = found[3] - noise / 100, found[4] * (found[2] + exact[2]), found[4] / deviation / 100
    each = miss / (size + share * np.array([1e-4 * active + 1e-3 * (1 - rest), np.full(40, 1e-10)]))
    errors = np.array([each[:, job == j].max(axis=1) for j in range(4)]).T
    tolerances = np.median(errors, axis=1) / [1, 150]
    near, far = sizes * np.select([errors > 100 * tolerances[:, None], errors > tolerances[:, None]], [4, 2], 1)
    worst, wanted = planner.judge(found, exact, job % 2, job, sizes, pointwise, *tolerances)
    assert worst == pytest.approx(errors[0].max())
    assert np.maximum(wanted, sizes).tolist() == np.maximum(near, np.minimum(far, 4096)).tolist()
    assert planner.judge(found, exact, job % 2, job, sizes, pointwise, *(1.01 * errors.max(axis=1)))[1] is None

    found[3] = np.nan
    assert planner.judge(found, exact, job % 2, job, sizes, pointwise, 1, 1)[0] == np.inf


def test_settle():
    found = np.array([[0.2, 0.7, 1e-10, 9, 9], [0.8, 0.1, 0.5, 9, 9], [-1, 2, 3, 9, 9], [0] * 5, [1, 1, 0.5, 9, 9]])
    hidden = planner_of().settle(found, np.array([0, 0, 1, 1, 1]), np.array([5, 5, 7, -1, -2]))
    assert found[:3] == pytest.approx(np.array([[0.2, 0.8, 0, 0, 0.5], [0.7, 0.1, 0.5, 0.5, 0], [0, 2, 0, 0, 0]]))
    assert hidden == 0.125
