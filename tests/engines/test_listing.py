"""The shortcut that lists the causes of compound sums, against enumeration with closed forms, and against tables."""

import pickle
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pyddbp as bp
from pyddbp._results.accuracy import discrepancy

COUNTS = np.arange(1, 400)[:, None]


def build(**nodes):
    model = bp.Model()
    for name, expression in nodes.items():
        model.add(name, expression)
    return model


def is_listed(result):
    return "combinations" in result.diagnostics


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["above", "at_most", "exactly"]), st.floats(0.3, 6))
def test_gamma_claims_forwards_and_backwards(seed, kind, size):
    random = np.random.default_rng(seed)
    chances, rates, shape = random.uniform(0.05, 0.6, 4), random.uniform(0.5, 9, 4), random.uniform(0.8, 4)
    causes = {f"c{i}": f"Bernoulli({chance})" for i, chance in enumerate(chances)}
    rate = " + ".join(f"{own} * c{i}" for i, own in enumerate(rates))
    model = build(**causes, n=f"Poisson(2 + {rate})", total=f"Compound(n, Gamma({shape}, 10 + 5 * c0 + 3 * c3))")
    states = np.array(list(product((0, 1), repeat=4)))
    weights, scales = np.where(states, chances, 1 - chances).prod(axis=1), 10 + states @ [5, 0, 0, 3]
    counts, x = stats.poisson.pmf(COUNTS, 2 + states @ rates), size * 80 * shape
    above = (counts * special.gammaincc(shape * COUNTS, x / scales)).sum(axis=0)

    prior = model.infer()
    assert is_listed(prior)
    assert prior["total"].sf(x) == pytest.approx(weights @ above, rel=1e-3)
    assert prior["total"].pmf(0) == pytest.approx(weights @ np.exp(-2 - states @ rates), rel=1e-9)
    assert prior["n"].pmf(7) == pytest.approx(weights @ counts[6], rel=1e-9)

    density = (counts * stats.gamma.pdf(x, shape * COUNTS, scale=scales)).sum(axis=0)
    weights *= {"above": above, "at_most": 1 - above, "exactly": density}[kind]
    posterior = model.infer({"total": x if kind == "exactly" else {kind: x}}, query=list(causes))
    assert is_listed(posterior)
    assert [posterior[name].pmf(1) for name in causes] == pytest.approx(weights @ states / weights.sum(), abs=1e-5)
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()), abs=1e-4)


BOOK = {
    "year": "Categorical(mild=0.6, dry=0.3, wild=0.1)",
    "law": "Table([year], ['old', 'new'], [[0.9, 0.1], [0.5, 0.5], [0, 1]])",
    "strike": "switch(year, mild=Bernoulli(0.1), dry=Bernoulli(0.2), wild=Bernoulli(0.7))",
    "load": "1 + 0.5 * strike + (law == 'new')",
    "last_count": "Poisson(4 * load)",
    "fire": "Compound(NegativeBinomial(mean=6 * load, var=30), switch(law, old=Weibull(0.9, 3), new=Lomax(4.5, 9)))",
    "theft": "Compound(Binomial(40, 0.1 * load), min(LogNormal(0, 1), 3 * load))",
    "worst": "Largest(Poisson(3), Exponential(mean=load))",
    "units": "Compound(Poisson(2 * load), Empirical([1, 2, 5]))",
}


@pytest.mark.parametrize(
    "evidence",
    [
        {},
        {"fire": {"above": 60, "at_most": 90}, "last_count": 9},
        {"worst": 4.5, "year": {"likelihood": {"mild": 1, "wild": 3}}},
        {"units": 0, "load": {"at_least": 1.5}},
        {"theft": 11.3, "strike": 1},
        {"fire": {"above": 9000}},
    ],
)
def test_agrees_with_tables(evidence):
    model = build(**BOOK)
    query = [name for name in BOOK if name not in evidence or name in ("year", "load", "last_count")]
    listed, tabled = model.infer(evidence, query=query), model.infer(evidence, query=query, method="bfe")
    assert is_listed(listed)
    assert not is_listed(tabled)
    assert max(discrepancy(tabled[name], listed[name]) for name in query) < 1e-3
    assert listed.log_evidence == pytest.approx(tabled.log_evidence, abs=1e-3)


def test_evidence_far_below_rounding():
    model = build(big="Bernoulli(1e-9)", total="Compound(Poisson(5 + 5 * big), Exponential(mean=1))")
    result = model.infer({"total": {"above": 110}}, query="big")
    weights = [1 - 1e-9, 1e-9] * (stats.poisson.pmf(COUNTS, [5, 10]) * special.gammaincc(COUNTS, 110)).sum(axis=0)
    assert is_listed(result)
    assert result["big"].pmf(1) == pytest.approx(weights[1] / weights.sum(), rel=1e-4)
    assert result.log_evidence == pytest.approx(np.log(weights.sum()), abs=1e-3)


def test_a_point_mass_takes_everything():
    model = build(busy="Bernoulli(0.5)", total="Compound(Poisson(1 + 2 * busy), Normal(0, 1))")
    assert model.infer({"total": 0}, query="busy")["busy"].pmf(1) == pytest.approx(1 / (1 + np.e**2))


def test_divergent_moments_are_kept():
    result = build(total="Compound(Poisson(3), Pareto(1.5, 1))").infer()
    assert (result["total"].mean(), result["total"].std()) == (pytest.approx(9), np.inf)


def test_faults_are_named_as_by_the_other_engines():
    model = build(c="Bernoulli(0.5)", total="Compound(Poisson(3), Gamma(2, 1 - 2 * c))")
    with pytest.raises(bp.ModelError, match="total"):
        model.infer()
    assert model.infer({"c": 0})["total"].mean() == pytest.approx(6)
    for impossible in ({"c": 2}, {"c": 0, "total": {"below": 0}}, {"c": 0, "total": -1}):
        with pytest.raises(bp.ImpossibleEvidenceError):
            model.infer(impossible, query="c")


def test_explain_says_so():
    assert "Combinations: 12." in build(**BOOK).explain()
    assert "Combinations" not in build(**BOOK, net="fire + theft").explain()


def test_evidence_reaches_a_count_two_totals_above_it():
    model = build(storms="Poisson(3)", claims="Compound(storms, Poisson(4))", total="Compound(claims, Gamma(2, 1))")
    storms = np.arange(60)
    above = (stats.poisson.pmf(COUNTS, 4 * storms) * special.gammaincc(2 * COUNTS, 60)).sum(axis=0)
    weights = stats.poisson.pmf(storms, 3) * above
    found = model.infer({"total": {"above": 60}}, query="storms")["storms"]
    assert found.mean() == pytest.approx(weights @ storms / weights.sum(), rel=1e-3)


def test_later_nodes_see_an_observed_value_as_it_was_given():
    model = build(k="Empirical([1, 2, 3])", s="0.1 * k", t="Compound(Poisson(where(s > 0.3, 10, 1)), Gamma(2, 1))")
    result = model.infer({"s": 0.3})
    assert is_listed(result)
    assert (result["k"].pmf(3), result["t"].mean()) == pytest.approx((1, 2))


def test_progress_is_reported_and_results_pickle():
    calls = []
    result = build(**BOOK).infer({"fire": 20}, query=["year", "units"], progress=lambda *call: calls.append(call))
    assert is_listed(result)
    assert (calls[0], calls[-1]) == (("weighing the evidence", 0), ("solving", 1))
    for protocol in (0, pickle.HIGHEST_PROTOCOL):
        assert pickle.loads(pickle.dumps(result, protocol)).to_dict() == result.to_dict()
