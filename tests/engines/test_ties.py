"""Evidence whose bound lies on a point mass, against exact fractions."""

import math
from collections import Counter
from fractions import Fraction

import pytest

import pyddbp as bp

TENTH = Fraction(1, 10)
POISSON = {count: math.exp(-2) * 2**count / math.factorial(count) for count in range(30)}


def total_of_ones_and_twos(unit):
    law = Counter()
    for count, chance in POISSON.items():
        for twos in range(count + 1):
            law[(count + twos) * unit] += chance * math.comb(count, twos) / 2**count
    return law


# Each has its law, and two of its values.
LAWS = {
    "Empirical([0.1, 0.5]) + Empirical([0.2, 0.5])": ({k * TENTH: 0.25 for k in (3, 6, 7, 10)}, "0.3", "1"),
    "Empirical([0.7, 0.9]) - Empirical([0.4, 0.2])": ({3 * TENTH: 0.25, 5 * TENTH: 0.5, 7 * TENTH: 0.25}, "0.7", "0.3"),
    "0.1 * Poisson(2)": ({count * TENTH: chance for count, chance in POISSON.items()}, "0.3", "0.1"),
    "Compound(Poisson(2), Empirical([1, 2]))": (total_of_ones_and_twos(1), "3", "1"),
    "Compound(Poisson(2), Empirical([0.1, 0.2]))": (total_of_ones_and_twos(TENTH), "0.3", "0.1"),
    "Compound(Poisson(0.5), Empirical([0.1, 0.2])) + Compound(Poisson(1.5), Empirical([0.1, 0.2]))": (
        total_of_ones_and_twos(TENTH),
        "0.3",
        "0.1",
    ),
}


def chance(expression, finding, query, method):
    model = bp.Model()
    model.add("other", "Bernoulli(0.5)")
    model.add("x", expression)
    rtol = 0.02 if method == "sample" else 1e-3
    try:
        return math.exp(model.infer({"x": finding}, query=query, method=method, rtol=rtol).log_evidence)
    except bp.ImpossibleEvidenceError:
        return 0.0


@pytest.mark.parametrize("method", ["auto", "ddjt", "sample"])
@pytest.mark.parametrize("query", ["x", "other"])
@pytest.mark.parametrize("expression", LAWS)
def test_a_value_on_the_bound_is_on_the_side_that_was_asked(expression, query, method):
    law, *texts = LAWS[expression]
    bound, second = map(Fraction, texts)
    below, on = sum(p for value, p in law.items() if value < bound), law[bound]
    for finding, expected in [
        ({"below": float(bound)}, below),
        ({"at_most": float(bound)}, below + on),
        ({"at_least": float(bound)}, 1 - below),
        ({"above": float(bound)}, 1 - below - on),
        ({"at_least": float(bound), "at_most": float(bound)}, on),
        ({"likelihood": {float(bound): 0.5, float(second): 1}}, 0.5 * on + law[second]),
    ]:
        found = chance(expression, finding, query, method)
        assert found == pytest.approx(expected, rel=0.02 if method == "sample" else 1e-3), finding


@pytest.mark.parametrize("method", ["auto", "ddjt"])
@pytest.mark.parametrize("query", ["x", "other"])
def test_a_claim_at_its_limit_reaches_the_limit(query, method):
    capped = "Compound(Poisson(0.5), min(Exponential(mean=10), 7.3))"
    at_least, above = (chance(capped, {kind: 7.3}, query, method) for kind in ("at_least", "above"))
    assert at_least - above == pytest.approx(0.5 * math.exp(-0.5) * math.exp(-0.73), rel=1e-3)
    assert chance(capped, {"above": 0}, query, method) == pytest.approx(-math.expm1(-0.5), rel=1e-3)
    assert chance(capped, {"at_least": 0}, query, method) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "sample"])
def test_a_total_is_reached_when_one_of_its_parts_is_zero(method):
    model = bp.Model()
    model.add("a", "Compound(Poisson(0.5), Empirical([0.1, 0.2]))")
    model.add("b", "Compound(Poisson(1.5), Empirical([0.1, 0.2]))")
    model.add("x", "a + b")
    result = model.infer({"x": 0.3}, query="a", method=method, rtol=0.02)
    assert math.exp(result.log_evidence) == pytest.approx(total_of_ones_and_twos(TENTH)[3 * TENTH], rel=0.02)
    assert result["a"].mean() == pytest.approx(0.3 / 4, rel=0.02)
