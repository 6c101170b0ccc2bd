"""Sensitivity against closed forms, and against a run for each state."""

import math

import pytest
from sampler.sampling import model_of
from scipy import stats

import pyddbp as bp
from pyddbp._analysis import inquiry

NODES = {
    "minor": "Bernoulli(0.5)",
    "year": "Categorical(normal=0.85, dry=0.15)",
    "unrelated": "Bernoulli(0.5)",
    "total": "Compound(Poisson(switch(year, normal=5, dry=12) + minor), Exponential(mean=1))",
}


def test_backward_passes_agree_with_a_run_for_each_state(monkeypatch):
    model, calls, answer = model_of(NODES), [], inquiry.answer
    monkeypatch.setattr(inquiry, "answer", lambda *arguments: calls.append(1) or answer(*arguments))
    found = model.sensitivity("total", 0.99)
    assert list(found) == ["year", "minor"]
    assert found.converged
    assert len(calls) == 5
    for cause, effect in found.items():
        for label, state in effect.states.items():
            total = model.infer({cause: label}, query="total")["total"]
            assert state.mean == pytest.approx(total.mean(), rel=2e-3)
            assert state.tail_probability == pytest.approx(total.sf(found.value_at_risk), rel=0.01)


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-3), ("sample", 0.05)])
def test_bands_of_continuous_causes_on_a_signed_target(method, rtol):
    model = model_of({"a": "Normal(0, 1)", "b": "Normal(0, 3)", "t": "a - b"})
    found = model.sensitivity("t", 0.95, method=method, rtol=rtol)
    shift = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert list(found) == ["b", "a"]
    assert found["b"].mean_range == pytest.approx((-3 * shift, 3 * shift), abs=5 * rtol)
    assert found["a"].mean_range == pytest.approx((-shift, shift), abs=5 * rtol)


def test_a_target_with_no_mean_is_ranked_by_its_tail():
    found = model_of({"a": "Bernoulli(0.5)", "b": "Bernoulli(0.5)", "t": "Pareto(0.9, 1 + a + 9 * b)"}).sensitivity(
        "t", 0.9
    )
    assert list(found) == ["b", "a"]
    assert math.isnan(found["b"].states["1"].mean)


def test_observed_causes_are_left_out_and_causes_can_be_chosen():
    model = model_of(NODES)
    assert list(model.sensitivity("total", 0.9, evidence={"year": "dry"})) == ["minor"]
    assert list(model.sensitivity("total", 0.9, causes=["year"])) == ["year"]
    assert not model.sensitivity("minor", 0.9)


def test_display():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    found = model_of({"c": "Bernoulli(0.2)", "t": "c + Bernoulli(0.5)"}).sensitivity("t", 0.95)
    assert found.to_frame().loc["c"].tolist() == pytest.approx([0.5, 1.5, 0, 0.5], abs=1e-9)
    assert "P(tail)" in repr(found)
    assert "<table" in found._repr_html_()
    assert [label.get_text() for label in found.plot(figure.subplots(), kind="tail").get_yticklabels()] == ["c"]


def test_a_labelled_target_is_refused():
    with pytest.raises(bp.ModelError, match="'year' has labels"):
        model_of(NODES).sensitivity("year", 0.9)


@pytest.mark.parametrize(("chance", "large", "mean"), [(0.3, "Pareto(1.1, 1)", 11), (0.5, "Gamma(2, 1e6)", 2e6)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_light_state_keeps_its_mean_beside_a_heavy_one(chance, large, mean, sign):
    model = model_of({"c": f"Binomial(2, {chance})", "t": f"{sign} * where(c, {large}, Gamma(2, 1))"})
    found = model.sensitivity("t", 0.9)
    assert [sign * state.mean for state in found["c"].states.values()] == pytest.approx([2, mean, mean], rel=1e-3)


def test_large_states_stay_apart():
    found = model_of({"c": "1000001 + Binomial(2, 0.5)", "t": "Normal(c - 1e6, 1)"}).sensitivity("t", 0.9)
    means = {label: state.mean for label, state in found["c"].states.items()}
    assert means == pytest.approx({"1000001": 1, "1000002": 2, "1000003": 3}, rel=2e-3)
