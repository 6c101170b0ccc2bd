"""The kernels for panels, sketches and the extents of totals against plain NumPy."""

import numpy as np
import pytest
from scipy import special, stats

from pyddbp._kernels import combs, extent, panels, sketch

NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)
PLACES = np.linspace(-3, 9, 60)
MASSES = stats.norm.pdf(PLACES, 2, 1.3) / stats.norm.pdf(PLACES, 2, 1.3).sum()
BELOW, ABOVE = np.cumsum(MASSES), np.cumsum(MASSES[::-1])
TABLE = np.column_stack([PLACES, MASSES, BELOW, ABOVE[::-1]])


def cuts(chance):
    return PLACES[BELOW.searchsorted(chance, "right")], PLACES[::-1][ABOVE.searchsorted(chance, "right")]


def test_edges_grow_geometrically_from_the_nearest_end():
    out = np.empty(100)
    count = panels.subdivide(np.array([1, 1, 4, 5, np.nan]), 0, np.inf, 4, 1, 24, out)
    assert out[:count] == pytest.approx([*np.geomspace(1, 4, 5), 20**0.5, 5])


def test_panels_have_exact_masses_and_keep_their_means():
    edges, law = np.array([0, 1, 2.5, 12, 60]), stats.gamma(3)
    nodes, masses, missed, shares = np.empty((4, 6)), np.empty(4), np.empty(4), np.empty(5)
    panels.place_nodes(edges, nodes)
    half = np.diff(edges)[:, None] / 2
    assert nodes == pytest.approx(edges[:-1, None] + half * (1 + NODES))

    heights, exact = law.pdf(nodes), -np.diff(law.sf(edges))
    fitted = law.pdf(nodes) * half @ WEIGHTS
    worst, misfit = panels.fit(edges, law.cdf(edges), law.sf(edges), 0, 0, heights, masses, missed)
    assert masses == pytest.approx(exact)
    assert missed == pytest.approx(np.abs(fitted - exact))
    assert (worst, misfit) == pytest.approx((missed.max(), missed.sum()))
    assert heights == pytest.approx(law.pdf(nodes) * half * (exact / fitted)[:, None])

    mean = (nodes * heights @ WEIGHTS).sum()
    variance = ((nodes - mean) ** 2 * heights @ WEIGHTS).sum()
    assert panels.summarise(edges, masses, heights, shares) == pytest.approx((mean, variance))
    assert (shares.sum(), shares @ edges) == pytest.approx((1, mean))


def test_a_table_leaves_out_empty_places():
    table = np.empty((61, 4))
    assert sketch.cumulate(np.append(-4, PLACES), np.append(0, MASSES), table) == 60
    assert table[:60] == pytest.approx(TABLE, rel=1e-14, abs=0)


def test_quantiles_and_moments():
    below, out = special.ndtr(np.linspace(-7, 7, 41)), np.empty(41)
    sketch.quantiles(TABLE, below, below[::-1].copy(), out)
    lower = np.interp(np.log(below), np.log(BELOW - MASSES / 2), PLACES)
    upper = np.interp(np.log(below[::-1]), np.log(ABOVE - MASSES[::-1] / 2), PLACES[::-1])
    assert out == pytest.approx(np.where(below < 0.5, lower, upper))
    assert sketch.cuts(TABLE, 1e-4) == cuts(1e-4)
    mean_size = np.abs(PLACES) * (cuts(1e-6)[1] >= PLACES) @ MASSES
    assert sketch.outline(TABLE) == pytest.approx((cuts(0.5)[0], mean_size, False, False))


@pytest.mark.parametrize("size", [201, 1650, 100_000])
def test_thinning_keeps_the_mean_and_the_ends(size):
    random, out = np.random.default_rng(size), np.empty((2, 200))
    values, masses = np.sort(random.pareto(1, size)), random.dirichlet(np.ones(size))
    places, shares = out[:, : sketch.thin(values, masses, out)]
    hats = np.array([np.interp(values, places, unit) for unit in np.eye(len(places))])
    assert shares == pytest.approx(hats @ masses)
    assert {*values[[0, 1, 2, -3, -2, -1]]} <= {*places} <= {*values}


def clipped_moments(chance):
    clipped = PLACES.clip(*cuts(chance))
    return clipped @ MASSES, (clipped - clipped @ MASSES) ** 2 @ MASSES


def test_extents():
    means, extents = np.array([30.0, 3000]), np.empty((2, 10))
    counts = np.column_stack([means, means, [0, 0], [np.inf] * 2])
    change, rates = extent.measure(TABLE, counts, 0, 2, 1e-2, extents)
    mean, variance = np.array([clipped_moments(0.01), clipped_moments(1e-4)]).T
    middle, deviation = means * mean, np.sqrt(means * (variance + mean**2))
    assert pytest.approx(np.array([middle, deviation, middle])) == extents[:, :3].T
    assert np.diff(np.log2(rates)) == pytest.approx(0.5)
    for found, sign, cut in zip(change, (-1, 1, -1, 1), (*cuts(1e-16 / 3000), *cuts(1e-2 / 3000)), strict=True):
        exact = np.expm1(np.outer(sign * rates, PLACES).clip(max=700)) @ (MASSES * (sign * cut >= sign * PLACES))
        assert found == pytest.approx(np.where(sign * cut * rates > 600, np.inf, exact), rel=1e-11, abs=0)

    change[1, 3] = np.nan
    cumulants, depths = np.multiply.outer(means, change), -np.log([1e-16, 1e-16, 1e-2, 1e-2])[:, None]
    for powers, logs in ((np.ones(2), cumulants), (means, change[None])):
        extents[:, 6:] = 0
        extent.bound(TABLE, counts, False, powers, logs, rates, extents)
        assert extents[:, 6:] == pytest.approx(np.nanmin((cumulants + depths) / rates, axis=2) * [-1, 1, -1, 1])


def test_support():
    counts, out = np.array([[0.0, 0, 0, 0], [1, 1, 0, np.inf], [3, 0, 2, 5]]), np.empty((2, 3))
    extent.support(counts, 1, np.inf, out)
    assert out.tolist() == [[0, 0, 2], [0, np.inf, np.inf]]
    extent.support(counts, -2, -1, out)
    assert out.tolist() == [[0, -np.inf, -10], [0, 0, -2]]


def test_the_other_claims_beside_a_big_one():
    out, (mean, variance) = np.empty((3, 1)), clipped_moments(1e-4)
    extent.beside_one_claim(TABLE, np.array([[10.0, 30, 0, np.inf]]), np.array([500.0]), np.array([2e-5]), out)
    assert out[:, 0] == pytest.approx(500 - 12 * mean + np.sqrt(12 * variance + 30 * mean**2) * np.array([-1, 1, 0]))


@pytest.mark.parametrize("heavy", [False, True])
def test_guide(heavy):
    scores, out = np.array([-8, -1.5, 0, 1.5, 6, 8, 16]), np.empty((1, 7))
    # The largest claim is the table's last at the fourth score, and none of note elsewhere.
    chances = np.full((1, 2, 7), 2.0)
    chances[0, 0, 3] = 1e-30
    extents, few = np.array([[10.0, 2, 8, 0, 32, 8, -10, 50, 0, 22]]), np.zeros((1, 2))
    extent.guide(TABLE, scores, chances, few, extents, np.zeros((1, 1, 2)), np.ones(2), heavy, heavy, out)
    assert out[0] == pytest.approx([-6, 7, 10, 17, 22, 26, 42] if heavy else [-10, 7, 10, 17, 36, 50, 170])


def test_guide_near_zero():
    scores, rates, out = np.array([-6.5, -5, -3]), np.geomspace(0.01, 100, 50), np.empty((1, 3))
    table, none, one = TABLE + np.array([3.5, 0, 0, 0]), np.exp(-20), 20 * np.exp(-20)
    cumulants = (20 * (1 / (1 + rates) - 1))[None, None]
    extents, chances = np.array([[20.0, 6, 20, *[1] * 7]]), np.ones((1, 2, 3))
    extent.guide(table, scores, chances, np.array([[none, one]]), extents, cumulants, rates, True, True, out)
    chance = special.ndtr(-6.5) ** 2 / (special.ndtr(-6.5) + none) / one
    single = np.interp(np.log(chance), np.log(BELOW - MASSES / 2), table[:, 0])
    bounds = (-(cumulants[0, 0] + scores[1:, None] ** 2 / 2) / rates).max(axis=1)
    assert out[0] == pytest.approx([single, *bounds])


def test_band_moduli_find_a_peak_between_frequencies():
    def modulus(k):
        return np.sqrt(np.maximum(0.9 - 0.002 * (k - 20.4) ** 2, 0.04))

    k, out = np.arange(50), np.empty(4)
    combs.band_moduli((modulus(k) * np.exp(1j * k) - 1).view(float), np.array([1, 10, 30, 40]), np.array([0.5]), out)
    assert out == pytest.approx([modulus(1) ** 0.25, modulus(9), modulus(20.4), modulus(30)])
