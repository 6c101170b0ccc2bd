"""What engines cut off must be answered rightly or flagged: light point masses, rare choices, tiny variances."""

import math

import numpy as np
import pytest
from engines.checks import model_of
from scipy import stats

import pyddbp as bp

SIZES = np.random.default_rng(0).lognormal(size=150)
WIDE_COUNT = {"n": "Poisson(1e6)", "k": "Bernoulli(0.9)", "t": "where(k, n, Gamma(2, 1))"}


def test_pmf_warns_where_a_point_mass_may_pass_for_a_density():
    t = model_of(**WIDE_COUNT).infer(query="t")["t"]
    assert t.cdf(1e6 + 1000) == pytest.approx(0.1 + 0.9 * stats.poisson.cdf(1e6 + 1000, 1e6), abs=1e-3)
    with pytest.warns(bp.AccuracyWarning, match="pmf of node 't' may miss point masses"):
        t.pmf(1e6)


def test_pmf_is_silent_where_all_point_masses_are_kept():
    t = model_of(t="Compound(Poisson(2), min(Exponential(mean=1), 3))").infer(query="t")["t"]
    assert t.pmf([1.5, 3]) == pytest.approx([0, 2 * math.exp(-5)], rel=1e-6)


def test_equality_with_a_light_point_mass_is_flagged_and_with_zero_is_not():
    model = model_of(t=bp.Compound(2, bp.Empirical([0, *SIZES])), none="t == 0", two=f"t == {SIZES[:2].sum()}")
    assert model.infer(query="none")["none"].mean() == pytest.approx(151**-2)
    with pytest.warns(bp.AccuracyWarning, match="test of equality"):
        assert model.infer(query="two")["two"].error == math.inf


def test_the_sampler_owns_up_to_the_point_masses_that_its_table_smears():
    with pytest.warns(bp.AccuracyWarning):
        t = model_of(t=bp.Compound(2, bp.Empirical(SIZES))).infer(method="sample", rtol=0.02)["t"]
    assert t.mean() == pytest.approx(2 * SIZES.mean(), rel=0.02)


def test_very_wide_whole_claims_stay_whole():
    claim = "where(k, DiscreteUniform(1, 3e6), DiscreteUniform(1, 1000))"
    k = model_of(k="Bernoulli(0.5)", t=f"Compound(Bernoulli(0.5), {claim})").infer({"t": 500}, query="k")["k"]
    assert k.mean() == pytest.approx(1 / 3001, rel=1e-3)


@pytest.mark.parametrize(
    "rare",
    [
        "Mixture([1 - 1e-13, 1e-13], [0, LogNormal(25, 1)])",
        "Compound(Poisson(1e-15), LogNormal(27.3026, 1))",
        "where(Normal(0, 1) > 9, 1.8424e14, 0)",
    ],
)
def test_a_rare_choice_that_makes_the_variance_is_right_or_flagged(rare, recwarn):
    result = model_of(a=f"Gamma(2, 1) + {rare}", t="a * Uniform(1, 2)").infer(query="t", rtol=0.01)
    assert result["t"].std() == pytest.approx(94_500, rel=0.02) or not result.converged


def test_a_rare_choice_that_does_not_matter_is_not_flagged():
    t = model_of(t="Gamma(2, 1) * Uniform(1, 2) + Bernoulli(1e-11) * 100").infer(query="t")["t"]
    assert t.var() == pytest.approx(5, rel=2e-3)


def test_the_difference_of_members_that_are_all_but_equal():
    model, gap = bp.Model(), 2.0**-37
    model.add(("x", "y"), bp.MultivariateNormal([0, 0], [[1, 1 - gap], [1 - gap, 1]]))
    model.add("d", f"exp((x - y) * {0.5 / math.sqrt(2 * gap)})")
    assert model.infer(query="d", rtol=0.01)["d"].std() == pytest.approx(stats.lognorm(0.5).std(), rel=0.01)


@pytest.mark.parametrize("evidence", [None, {"y": {"at_least": 1}}])
def test_a_sum_of_counts_in_unequal_steps_keeps_its_jagged_masses(evidence):
    model = bp.Model()
    model.add("y", "3 * Geometric(0.25) - 2 * Poisson(2.55)")
    model.add("noisy", "Normal(y, 5)")
    values, counts = np.arange(1, 60), np.arange(60)[:, None]
    wanted = (stats.nbinom(1, 0.25).pmf((values + 2 * counts) / 3) * stats.poisson(2.55).pmf(counts)).sum(axis=0)
    found = model.infer(evidence)["y"].pmf(values)
    assert found / found[0] == pytest.approx(wanted / wanted[0], rel=0.002)


def test_a_bound_far_into_a_wide_count_keeps_its_own_point():
    model = bp.Model()
    model.add("n", "Geometric(1 / 2821)")
    n = model.infer({"n": {"at_least": 22190}}, rtol=1e-4)["n"]
    assert n.pmf(np.array([22189, 22190])) == pytest.approx([0, 1 / 2821], rel=1e-4)
    assert n.mean() == pytest.approx(22190 + 2820, rel=1e-6)
