"""Plain joint draws, and the check on parameters."""

import numpy as np
import pytest
from sampler.sampling import model_of
from scipy import stats

import pyddbp as bp
from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.sampler import draws
from pyddbp._engines.sampler.faults import check_parameters

N = "Normal(0, 1)"


def test_draws_are_joint_and_seeded():
    model = model_of({"c": "Categorical(a=0.3, b=0.7)", "x": "Gamma(2, 1)", "y": "x + (c == 'b')"})
    first = model.sample(10_001, seed=1)
    assert (first["y"] == first["x"] + (first["c"] == "b")).all()
    assert stats.kstest(first["x"], stats.gamma(2).cdf).pvalue > 0.01
    assert (first["x"] == model.sample(10_001, seed=1)["x"]).all()
    assert not np.isin(first["x"], model.sample(10_001, seed=2)["x"]).any()


@pytest.mark.parametrize(
    ("joint", "tau"),
    [
        (f"GaussianCopula([{N}, Gamma(2, 1)], [[1, 0.5], [0.5, 1]])", 1 / 3),
        (f"StudentTCopula([{N}, Gamma(2, 1)], [[1, 0.5], [0.5, 1]], df=3)", 1 / 3),
        (f"ClaytonCopula([{N}, Gamma(2, 1)], theta=3)", 0.6),
    ],
)
def test_copulas_have_their_margins_and_rank_correlation(joint, tau):
    found = model_of({"a, b": joint}).sample(20_000, seed=0)
    assert stats.kendalltau(found["a"], found["b"]).statistic == pytest.approx(tau, abs=0.015)
    assert stats.kstest(found["b"], stats.gamma(2).cdf).pvalue > 0.01


def test_compound_draws_are_sums_of_claims():
    found = model_of({"n": "Poisson(2)", "t": "Compound(n, Empirical([0.25, 1000.5]))"}).sample(2000, seed=0)
    large = (found["t"] - 0.25 * found["n"]) / 1000.25
    assert (large == np.rint(large)).all()
    assert large.mean() == pytest.approx(1, abs=0.1)


def test_truncation_by_rejection():
    found = model_of({"m": N, "y": f"Truncated(m + {N} + {N}, low=m)"}).sample(10_000, seed=0)
    assert stats.kstest(found["y"] - found["m"], stats.halfnorm(0, 2**0.5).cdf).pvalue > 0.01


def test_draws_given_evidence():
    found = model_of({"x": N, "y": N, "s": "x + y"}).sample(3000, seed=0, evidence={"s": 8})
    assert found["x"] + found["y"] == pytest.approx(np.full(3000, 8))
    assert stats.kstest(found["x"], stats.norm(4, 0.5**0.5).cdf).pvalue > 0.01
    assert len(np.unique(found["x"])) > 2700


def test_repeats_are_reported(monkeypatch):
    monkeypatch.setattr(draws, "MOST_WORK", 1e6)
    with pytest.warns(bp.AccuracyWarning, match="distinct"):
        model_of({"x": N, "y": "Normal(x, 1)"}).sample(50_000, seed=0, evidence={"y": 1})


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("Normal(0, x)", r"Normal can get .*sd=-"),
        ("log(x)", "nan"),
        ("switch(n, {0: 1, 1: 2})", "no branch for"),
        ("Compound(n - 1, Gamma(2, 1))", "can be -1"),
        ("Compound(n, Gamma(x, 1))", "shape=-"),
        ("Mixture([x, 1 - x], [1, 2])", "probabilities"),
    ],
)
def test_invalid_parameters_name_the_node_and_the_value(form, message):
    with pytest.raises(bp.ModelError, match=f"'y'.*{message}"):
        check_parameters(model_of({"x": "Normal(1, 1)", "n": "Poisson(2)", "y": form})._question(), solve_form)


def test_rows_that_a_branch_or_the_evidence_rules_out_may_be_invalid():
    guarded = model_of({"x": N, "y": "where(x > 0, Gamma(x, 1) + log(x), 0)"}).sample(1000, seed=0)
    assert np.isfinite(guarded["y"]).all()
    given = model_of({"x": f"{N} + 1", "y": "Normal(0, x)"}).sample(1000, seed=0, evidence={"x": {"above": 0}})
    assert np.isfinite(given["y"]).all()
