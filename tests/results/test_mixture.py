"""Point masses beside a curve, and the distance between two laws, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pyddbp._results.accuracy import discrepancy
from pyddbp._results.build import from_cells, from_points

EDGES = np.linspace(-9, 9, 400)


def mixed(atoms, masses, mean=0.0):
    spread = (1 - np.sum(masses)) * np.diff(stats.norm.cdf(EDGES))
    return from_cells(EDGES + mean, spread, atoms=atoms, atom_masses=masses)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.0, 0.6]))
def test_figures(seed, smooth):
    random = np.random.default_rng(seed)
    atoms, masses = np.sort(random.normal(0, 2, 5)), (1 - smooth) * random.dirichlet(np.ones(5))
    marginal = mixed(atoms, masses) if smooth else from_points(atoms, masses)
    x, levels = np.append(atoms, random.normal(0, 2, 9)), random.uniform(0.001, 0.999, 9)

    def cdf(x):
        return smooth * stats.norm.cdf(x) + (atoms <= x[:, None]) @ masses

    assert (marginal.cdf(x), marginal.sf(x)) == (pytest.approx(cdf(x)), pytest.approx(1 - cdf(x), abs=1e-7))
    assert marginal.pmf(x) == pytest.approx([*masses, *[0] * 9])
    assert marginal.mean() == pytest.approx(atoms @ masses, abs=1e-7)
    assert marginal.var() == pytest.approx(smooth + atoms**2 @ masses - (atoms @ masses) ** 2)
    found = marginal.ppf(levels)
    assert (cdf(found - 1e-5) < levels).all()
    assert (cdf(found + 1e-5) >= levels).all()
    excess = smooth * (stats.norm.pdf(found) - found * stats.norm.sf(found)) + (atoms - found[:, None]).clip(0) @ masses
    assert marginal.tvar(levels) == pytest.approx(found + excess / (1 - levels), abs=1e-5)
    assert [marginal.ppf(level) for level in levels.tolist()] == found.tolist()


def test_the_distance_is_the_worst_figure():
    best, other = mixed([], []), mixed([], [], mean=0.01)
    assert discrepancy(best, other) == pytest.approx(0.01 / (2 * stats.norm.ppf(0.75)), rel=1e-4)
    lifted = mixed([-8.0], [1e-6])
    assert discrepancy(best, lifted) == pytest.approx(1e-6 / (10 * 1e-4), rel=1e-3)
