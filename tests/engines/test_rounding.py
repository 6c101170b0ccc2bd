"""One rule for equality within rounding, against exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from engines.checks import model_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyddbp as bp
from pyddbp import _rounding

METHODS = ["auto", "ddjt", "ddbp", "sample"]
CENTS = st.integers(-(10**8), 10**8)
CAPPED = "min(Exponential(mean=100), 100)"


@settings(derandomize=True, deadline=None)
@given(st.lists(CENTS, min_size=1, max_size=4), st.integers(-300, 300), st.integers(0, 6))
def test_a_sum_of_decimals_equals_its_exact_value_and_no_other(terms, rest, places):
    exact = [Fraction(term, 10**places) for term in (*terms, rest - sum(terms))]
    total, unit = _rounding.add(*map(float, exact)), Fraction(1, 10**places)
    assert _rounding.equal(total, float(rest * unit))
    assert _rounding.less(total, float((rest + 1) * unit))
    assert not _rounding.at_most(total, float((rest - 1) * unit))


def test_whole_numbers_infinities_and_tiny_numbers_stay_apart():
    left, right = np.array([1e15, 1e-200, 1e300, math.inf]), np.array([1e15 + 1, 2e-200, math.inf, math.inf])
    assert _rounding.equal(left, right).tolist() == [False, False, False, True]
    assert _rounding.add(1e15 + 1, -1e15) == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("nodes", "expected"),
    [
        ({"n": "Binomial(5, 0.5)", "y": "0.1 * n - 0.3 == 0"}, 10 / 32),
        ({"n": "Binomial(5, 0.5)", "wealth": "1000 + 0.1 * n", "y": "wealth - 1000 <= 0.3"}, 26 / 32),
        ({"n": "Binomial(5, 0.5)", "y": "floor(0.3 * n / 0.1) == 3 * n"}, 1),
        ({"n": "Binomial(3, 0.5)", "y": "switch(0.1 * n, {0: 0, 0.1: 0, 0.2: 0, 0.3: 1})"}, 1 / 8),
        ({"n": "Poisson(3)", "y": "0.1 * n - 0.3 > 0"}, stats.poisson(3).sf(3)),
        ({"total": "Compound(Poisson(3), 0.1)", "y": "total > 0.3"}, stats.poisson(3).sf(3)),
        ({"a": CAPPED, "y": "1.1 * a > 110"}, 0),
        ({"a": CAPPED, "y": "1.1 * a - 110 >= 0"}, 1 / math.e),
        ({"y": "Compound(1, 0.1 * Binomial(5, 0.5) > 0.3)"}, 6 / 32),
        ({"y": "Truncated(Binomial(5, 0.5), high=0.3 / 0.1) == 3"}, 10 / 26),
        ({"n": "Binomial(2, 0.5)", "big": "1e14 + n", "y": "big > 1e14"}, 0.75),
    ],
)
def test_the_models_own_comparisons(nodes, expected, method):
    assert model_of(**nodes).infer(query="y", method=method, rtol=0.02)["y"].pmf(1) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_loaded_cap_is_on_its_bound(method):
    model = model_of(a=CAPPED, y="1.1 * a")
    result = model.infer({"y": {"at_most": 110}}, method=method, rtol=0.02)
    found = result["y"].pmf(110), result["y"].sf(110), result.log_evidence
    assert found == pytest.approx((1 / math.e, 0, 0), abs=0.02)
    assert model.infer({"y": 110}, method=method, rtol=0.02).log_evidence == pytest.approx(-1, abs=0.02)
    with pytest.raises(bp.ImpossibleEvidenceError):
        model.infer({"y": {"above": 110}}, method=method, rtol=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("count", "law"), [("Binomial(5, 0.5)", stats.binom(5, 0.5)), ("Poisson(3)", stats.poisson(3))]
)
def test_breaking_even_is_zero(count, law, method):
    model = model_of(n=count, profit="0.1 * n - 0.3")
    profit = model.infer(method=method, rtol=0.02)["profit"]
    found = profit.pmf(0), profit.cdf(0), profit.pmf(0.1), profit.cdf(-0.1)
    assert found == pytest.approx((law.pmf(3), law.cdf(3), law.pmf(4), law.cdf(2)), abs=0.02)
    assert model.infer({"profit": 0}, method=method, rtol=0.02)["n"].pmf(3) == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "ddjt"])
def test_an_exhausted_layer_has_one_point_mass_at_its_limit(method):
    claim = "layer(Pareto(0.9, 0.3), limit=0.7, attach=0.3)"
    paid = model_of(paid=f"min(Compound(Poisson(6), {claim}), 2.1)").infer(method=method)["paid"]
    assert list(paid.probabilities) == pytest.approx([0, 0.7, 1.4, 2.1])
    # By the fast Fourier transform of a fine lattice.
    assert paid.pmf(2.1) == pytest.approx(0.537872, abs=1e-3)
