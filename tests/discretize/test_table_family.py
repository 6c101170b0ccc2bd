"""A conditional table as a family, against sums over its rows."""

import numpy as np
import pytest

from pyddbp._discretize.lowering.helper_families import TableFamily
from pyddbp._language.core import Lookup, Ref

VALUES = np.array([5.0, -1.0, 2.0])
TABLE = np.random.default_rng(0).dirichlet(np.ones(3), (2, 2))
FAMILY = TableFamily(Lookup((Ref("a"), Ref("b")), ((0.0, 1.0), (7.0, 3.0)), tuple(VALUES), TABLE))
PARENTS, ROWS = (np.array([[1.0], [0.0]]), np.float64(3.0)), TABLE[[1, 0], 1]


def test_masses_and_tails_are_those_of_the_row():
    x = np.array([-2.0, -1.0, 0.0, 2.0, 5.0, 6.0])
    with np.errstate(divide="ignore"):
        assert np.exp(FAMILY.logpdf(x, *PARENTS)) == pytest.approx(ROWS @ (VALUES[:, None] == x))
    assert FAMILY.cdf(x, *PARENTS) == pytest.approx(ROWS @ (VALUES[:, None] <= x))
    assert FAMILY.sf(x, *PARENTS) == pytest.approx(ROWS @ (VALUES[:, None] > x))


def test_quantiles_invert_the_tails():
    levels = np.linspace(0.01, 0.99, 30)
    wanted = [np.sort(VALUES)[row[VALUES.argsort()].cumsum().searchsorted(levels)] for row in ROWS]
    assert np.array_equal(FAMILY.ppf(levels, *PARENTS), wanted)
    assert np.array_equal(FAMILY.isf(1 - levels, *PARENTS), wanted)


def test_a_parent_without_a_row_is_invalid():
    assert FAMILY.valid(np.array([0.0, 2.0]), 7.0).tolist() == [True, False]
