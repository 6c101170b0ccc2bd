"""Work that is done once: for severities that differ by a scale, and for the scenarios of a batch."""

import numpy as np
import pytest
from scipy import special, stats

import pyddbp as bp
from pyddbp._aggregate import memo
from pyddbp._aggregate.form_law import FormLaw
from pyddbp._aggregate.totals import CompoundTotals
from pyddbp._language.core import Aggregate, Draw, Number, Ref
from pyddbp._laws.families import FAMILIES


@pytest.fixture
def store(monkeypatch):
    """The totals for which lattices were computed, once for each call."""
    computed, compute = [], CompoundTotals.lattices
    monkeypatch.setattr(CompoundTotals, "lattices", lambda self, *given: computed.append(self) or compute(self, *given))
    return computed


@pytest.mark.parametrize("kind", ["sum", "largest"])
def test_scaled_claims_share_their_lattices(store, kind):
    rate, scale, x = np.array([2.0, 9, 2, 9, 2]), np.array([1, 1, 40, 0.03, 1]), np.array([0.2, 3, 11, 150])
    form = Aggregate(kind, Draw(FAMILIES["Poisson"], (Ref("r"),)), Draw(FAMILIES["Gamma"], (Number(2.0), Ref("s"))))
    rows = FormLaw(form, "x", None, 1e-3).rows({"r": rate, "s": scale}, 64)
    n, rate, scale = np.arange(1, 99)[:, None, None], rate[:, None], scale[:, None]
    if kind == "sum":
        above = (stats.poisson.pmf(n, rate) * special.gammaincc(2 * n, x / scale)).sum(axis=0)
        density = (stats.poisson.pmf(n, rate) * stats.gamma.pdf(x, 2 * n, scale=scale)).sum(axis=0)
        assert np.array(rows.moments()) == pytest.approx(np.array([2 * rate * scale, 6 * rate * scale**2])[..., 0])
    else:
        above = -np.expm1(-rate * special.gammaincc(2, x / scale))
        density = (1 - above) * rate * stats.gamma.pdf(x, 2, scale=scale)
    assert rows.tails(x, 0)[1] == pytest.approx(above, abs=1e-7)
    assert rows.point(x)[1] == pytest.approx(density, rel=1e-4, abs=1e-10)
    assert rows.atoms(9)[1] == pytest.approx(np.exp(-rate))
    assert len(set(store)) == (kind == "sum")


@pytest.mark.parametrize("query", [["year"], ["year", "total"]])
@pytest.mark.parametrize("claim", ["Gamma(switch(year, calm=2, wild=5), 1)", "Gamma(2, 1) * Beta(2, 3)"])
def test_scenarios_share_lattices_and_keep_their_numbers(store, claim, query):
    model = bp.Model()
    model.add("year", "Categorical(calm=0.8, wild=0.2)")
    model.add("total", f"Compound(Poisson(switch(year, calm=20, wild=30)), {claim})")
    scenarios = [{"total": {"above": x}} for x in np.linspace(20, 24, 6).tolist()]
    alone = [model.infer(scenario, query=query).to_dict() for scenario in scenarios]
    apart = len(store)
    store.clear()
    assert [result.to_dict() for result in model.infer_many(scenarios, query=query, threads=1)] == alone
    assert len(store) <= apart / 3
    assert [result.to_dict() for result in model.infer_many(scenarios[::-1], query=query, threads=2)] == alone[::-1]


def test_a_full_memo_forgets_what_was_used_longest_ago(monkeypatch):
    monkeypatch.setattr(memo, "_ROOM", 2)
    kept, computed = memo.Memo(), []
    for key in "abacab":
        assert kept.recall(key, lambda key=key: computed.append(key) or key.upper(), 1) == key.upper()
    assert computed == list("abcb")
