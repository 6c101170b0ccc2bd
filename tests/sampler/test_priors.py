"""Each form of the language, and the honesty of the error bars."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sampler.sampling import RTOL, assert_matches, model_of, sampled
from scipy import stats

import pyddbp as bp
from pyddbp._engines.interface import Settings
from pyddbp._engines.sampler.proposal import GaussianProposal, Proposal
from pyddbp._engines.sampler.sample import Sample

N, U, E = "Normal(0, 1)", "Uniform(0, 1)", "Exponential(mean=1)"

PRIORS = {
    "each draw is fresh": ({"x": f"{N} - {N}"}, stats.norm(0, 2**0.5)),
    "long tail": ({"x": "LogNormal(0, 1) * LogNormal(0, 1)"}, stats.lognorm(2**0.5)),
    "random parameter": ({"x": "Exponential(rate=Gamma(9, 1))"}, stats.lomax(9)),
    "large units": ({"x": "Normal(4e12, 3e5) + Normal(1e12, 4e5)"}, stats.norm(5e12, 5e5)),
    "singular covariance": ({"a, b": "MultivariateNormal([1, 2], [[1, 2], [2, 4]])", "x": "a + b"}, stats.norm(3, 3)),
    "fixed count": ({"x": f"Compound(5, {E})"}, stats.gamma(5)),
    "nested": ({"x": f"Compound(2, Compound(3, {E}))"}, stats.gamma(6)),
    "largest": ({"x": f"Largest(4, {U})"}, stats.beta(4, 1)),
    "shared scale": ({"s": "1 / Gamma(9, 1)", "x": "Compound(3, Exponential(mean=s))"}, stats.betaprime(3, 9)),
    "simulated claims": ({"m": N, "x": "Compound(4, Normal(m, 1))"}, stats.norm(0, 20**0.5)),
    "cut": ({"x": f"Truncated({N} + {N}, low=0)"}, stats.halfnorm(0, 2**0.5)),
    "compound margin": ({"x, y": f"ClaytonCopula([Compound(3, {E}), {N}], theta=1)"}, stats.gamma(3)),
}


@pytest.mark.parametrize(("nodes", "exact"), PRIORS.values(), ids=PRIORS)
def test_prior(nodes, exact):
    assert_matches(sampled(nodes, "x", rtol=0.05).marginals["x"], exact, 0.05)


def test_atoms_stay_atoms_and_integers_integers():
    nodes = {"x": N, "capped": "min(max(x, 0), 1)", "nothing": "x - x", "n": "Poisson(4)", "many": "Poisson(1e6)"}
    found = sampled(nodes, None).marginals
    assert found["capped"].pmf([0, 0.5, 1]) == pytest.approx([0.5, 0, stats.norm.sf(1)], abs=0.005)
    assert found["nothing"].pmf(0) == 1
    assert found["n"].pmf([3, 3.5]) == pytest.approx([stats.poisson(4).pmf(3), 0], abs=0.005)
    assert found["many"].ppf(0.9).is_integer()
    assert found["many"].pmf(1e6) == pytest.approx(stats.poisson(1e6).pmf(1e6), rel=0.1)


@pytest.mark.parametrize("total", ["Compound(30, Empirical([500, 501], [0.9, 0.1]))", "15000 + 500 * (n - 30) + k"])
def test_a_wide_lattice_keeps_its_comb(total):
    x = sampled({"n": "Poisson(30)", "k": "Binomial(30, 0.1)", "x": total}, "x").marginals["x"]
    tooth = stats.binom(30, 0.1).pmf(3) * (stats.poisson(30).pmf(30) if "k" in total else 1)
    assert x.pmf([15003, 15250]) == pytest.approx([tooth, 0], abs=10 * RTOL * tooth / 5)


def test_tables_and_switches():
    nodes = {
        "a": "Categorical(no=0.3, yes=0.7)",
        "b": "Table([a], ['no', 'yes'], [[0.2, 0.8], [0.6, 0.4]])",
        "x": "switch(b, no=Normal(0, 1), yes=Normal(1000, 0.01))",
    }
    found = sampled(nodes, ["b", "x"]).marginals
    assert found["b"].pmf("no") == pytest.approx(0.48, abs=0.005)
    assert found["x"].cdf([1, 500, 1000]) == pytest.approx([0.48 * stats.norm.cdf(1), 0.48, 0.74], abs=0.005)


def test_a_rare_huge_loss_is_found_among_many_draws():
    nodes = {"x": " + ".join([N] * 7) + " + 1e9 * Bernoulli(1e-8)"}
    x = sampled(nodes, "x", rtol=0.1).marginals["x"]
    assert x.error <= 0.1
    assert x.std() == pytest.approx(1e5, rel=0.1)


def test_moments_that_diverge():
    found = sampled({"wild": "Pareto(0.8, 1) + 1", "heavy": "Pareto(1.5, 1)"}, None, rtol=0.1).marginals
    assert found["wild"].mean() == found["heavy"].std() == math.inf
    assert found["heavy"].mean() == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("form", [f"{N} / {N}", f"{N} + Bernoulli(1e-14) * Pareto(0.5, 1)"])
def test_a_variance_that_may_not_exist_is_never_claimed(form):
    with np.errstate(all="ignore"):
        sample = Sample(model_of({"x": form})._question(), Settings(0.1))
        sample.grow()
        x = sample.answer(sample.estimates(1e-4)).marginals["x"]
    assert x.error == math.inf or not math.isfinite(x.var())


def test_error_bars_hold_over_seeds():
    question = model_of({"a": E, "b": E, "x": f"a + b + {E}"})._question(None, "x")
    for seed in range(10):
        with np.errstate(all="ignore"):
            sample = Sample(question, Settings(), seed=seed)
            sample.grow()
            x = sample.answer(sample.estimates(1e-4)).marginals["x"]
        assert x.error < 0.1
        assert_matches(x, stats.gamma(3), x.error)


def test_numbers_do_not_depend_on_threads_and_survive_pickling():
    nodes = {"x": "Gamma(2, 1)", "y": "Normal(x, 1)"}
    first, second = (sampled(nodes, "x", {"y": 4}, threads=threads).marginals["x"] for threads in (1, 4))
    assert first.ppf(0.9) == second.ppf(0.9) == pickle.loads(pickle.dumps(second)).ppf(0.9)


def test_memory_limit():
    assert sampled({"x": N}, "x", max_memory=4_000_000).marginals["x"].std() == pytest.approx(1, abs=RTOL)
    with pytest.raises(bp.ResourceLimitError, match="max_memory"):
        sampled({"x": N}, "x", max_memory=1000)


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.integers(1, 4), st.floats(-1, 1), st.floats(0.7, 1.5))
def test_a_proposal_reports_its_own_density(dimensions, shift, scale):
    random, size = np.random.default_rng(0), 50_000
    core = GaussianProposal(np.full(dimensions, shift), np.eye(dimensions)[:, :1], np.array([scale]))
    proposal = Proposal(core, random.normal(size=(3, dimensions)), [(0.25, GaussianProposal.standard(dimensions))])
    scores, log_ratio = proposal.draw(random.random(size), random.normal(size=(dimensions, size)))
    weights = np.exp(log_ratio) / size
    assert (weights.sum(), weights @ scores[0], weights @ scores[-1] ** 2) == pytest.approx((1, 0, 1), abs=0.05)
