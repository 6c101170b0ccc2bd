"""`Model.optimize` against closed forms."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sampler.sampling import model_of
from scipy import stats

import pyddbp as bp
from pyddbp._analysis.local_search import Probe, descend, first_points, local_bests

NEWSVENDOR = {"demand": "Gamma(9, 10)", "stock": "100", "profit": "4 * min(demand, stock) - stock"}
STOP_LOSS = {
    "loss": "Exponential(mean=100)",
    "retention": "100",
    "share": "1",
    "ceded": "share * layer(loss, attach=retention)",
    "net": "loss - ceded",
}
COVER = {
    "cover": "Categorical(none=0.5, basic=0.25, full=0.25)",
    "loss": "Exponential(mean=100)",
    "cost": "switch(cover, none=loss, basic=min(loss, 200) + 20, full=130)",
}
FUNDS = {"a": "0.3", "b": "0.3", "gain": "a * Normal(3, 2) + b * Normal(2, 1)"}


@pytest.mark.parametrize("ends", [(0, 300), (1, 1e6), (0, 20_000)])
def test_the_newsvendor_stocks_a_quantile_of_demand(ends):
    best = model_of(NEWSVENDOR).optimize({"stock": ends}, maximize="mean(profit)")
    stock = stats.gamma(9, scale=10).ppf(0.75)
    assert best.choice == pytest.approx({"stock": stock}, rel=5e-3)
    assert best.value == pytest.approx(360 * stats.gamma(10, scale=10).cdf(stock), rel=1e-4)
    assert best.converged


def test_two_funds_under_a_limit_on_their_spread():
    best = model_of(FUNDS).optimize({"a": (0, 2), "b": (0, 2)}, maximize="mean(gain)", subject_to="std(gain) <= 1")
    assert best.choice == pytest.approx({"a": 0.3, "b": 0.8}, abs=2e-3)
    assert best.value == pytest.approx(2.5, rel=1e-4)
    assert best.result["gain"].std() <= 1
    assert list(best.result) == list(FUNDS)


def test_a_stop_loss_is_the_cheapest_way_to_limit_the_tail():
    best = model_of(STOP_LOSS).optimize(
        {"retention": (50, 500), "share": (0.2, 1)},
        minimize="mean(net) + 1.5 * mean(ceded)",
        subject_to=["quantile(net, 0.995) <= 200"],
    )
    assert best.choice == pytest.approx({"retention": 200, "share": 1}, rel=2e-3)
    assert best.value == pytest.approx(100 + 50 * math.exp(-2), rel=1e-3)


@pytest.mark.parametrize(
    ("limits", "cover"), [((), "none"), (["tvar(cost, 0.99) < 300"], "basic"), (["0.01 >= mean(cost > 150)"], "full")]
)
def test_labels_are_chosen(limits, cover):
    covers = ["none", "basic", "full"]
    with ThreadPoolExecutor(2) as executor:
        best = model_of(COVER).optimize({"cover": covers}, minimize="mean(cost)", subject_to=limits, executor=executor)
    assert best.choice == {"cover": cover}
    assert best.value == pytest.approx({"none": 100, "basic": 120 - 100 * math.exp(-2), "full": 130}[cover], rel=1e-3)


def test_a_list_and_a_range_with_evidence_and_a_decision_in_the_objective():
    model = model_of({"k": "1", "x": "0", "z": "Normal(0, 1)", "y": "z + Normal(0, 1)", "miss": "(z - x) ** 2"})
    best = model.optimize({"x": (-5, 5), "k": [2, 1]}, minimize="mean(miss) + k * x**2", evidence={"y": 4})
    assert best.choice == pytest.approx({"x": 1, "k": 1}, abs=0.01)
    assert best.value == pytest.approx(2.5, rel=1e-3)


def test_the_better_of_two_dips_is_found_past_an_invalid_end():
    model = model_of({"x": "1", "y": "Normal(min((x - 1) ** 2 + 0.1, (x - 6.5) ** 2), 1 / x)"})
    assert model.optimize({"x": (0, 8)}, minimize="mean(y)").choice["x"] == pytest.approx(6.5, abs=1e-3)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 3))
def test_noise_between_neighbours_does_not_mislead_the_search(seed, ranges):
    random, noise = np.random.default_rng(seed), 1e-4
    target = random.uniform(0.3, 0.9, ranges)
    excess = 0.2 / math.sqrt(ranges)

    def probe(points):
        exact = [np.array([np.sum((point - target) ** 2), target.mean() - excess - point.mean()]) for point in points]
        found = [values + noise * random.uniform(-1, 1, 2) for values in exact]
        return [Probe(p, v, np.full(2, noise), max(-v[1], 0)) for p, v in zip(points, found, strict=True)]

    points, spacing = first_points(ranges)
    known = probe(points)
    assert descend(probe, known, local_bests(known, spacing)[0], spacing, math.inf)
    assert min(known, key=lambda own: own.rank).point == pytest.approx(target - excess, abs=0.02)


def test_the_nearest_choice_is_named_when_none_meets_the_limits():
    with pytest.raises(bp.ModelError, match=r"nearest is a = 0.2, where std\(gain\) <= 0.2 is missed by 0.3\."):
        model_of(FUNDS).optimize({"a": (0.2, 2)}, maximize="mean(gain)", subject_to="std(gain) <= 0.2")


def test_display():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    best = model_of(FUNDS).optimize({"a": [0, 1], "b": [1, 2]}, maximize="mean(gain)", subject_to="std(gain) <= 2.5")
    frame = pickle.loads(pickle.dumps(best)).to_frame()
    assert list(frame) == ["a", "b", "mean(gain)", "std(gain)", "objective", "feasible"]
    assert frame["objective"].tolist() == pytest.approx([2, 4, 5, 7], rel=1e-3)
    assert frame["feasible"].tolist() == [True, True, True, False]
    assert "Maximize mean(gain): 5, converged after 4 choices" in repr(best)
    ax = best.plot(figure.subplots())
    assert ax.get_xlabel() == "std(gain)"
    assert ax.lines[0].get_xdata() == pytest.approx(np.sqrt([1, 4, 5, 8]), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": None}, "one of minimize= and maximize="),
        ({"maximize": "mean(cost)"}, "one of minimize= and maximize="),
        ({"decisions": {}}, "a range or a list"),
        ({"decisions": {"covr": ["none"]}}, "cover"),
        ({"decisions": {"cover": ["some"]}}, "some"),
        ({"decisions": {"loss": (5, 1)}}, "lower end first"),
        ({"decisions": {"loss": (1, 2, 3)}}, r"a range \(low, high\)"),
        ({"decisions": {"loss": (0, math.inf)}}, "finite"),
        ({"do": {"cover": "full"}}, "set twice"),
        ({"minimize": "cost"}, "asks about the model|neither a figure"),
        ({"minimize": "mean(cots)"}, "cost"),
        ({"minimize": "mean(cover)"}, "has labels"),
        ({"minimize": "quantile(cost)"}, r"quantile\(node, p\)"),
        ({"minimize": "tvar(cost, 99)"}, "between 0 and 1"),
        ({"minimize": "mean(cost) + Normal(0, 1)"}, "not one number"),
        ({"subject_to": ["mean(cost) == 1"]}, "by <= or >="),
        ({"subject_to": [1]}, "must be text"),
        ({"rtoll": 0.1}, "rtol"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(bp.ModelError, match=message):
        model_of(COVER).optimize(**{"decisions": {"cover": ["none"]}, "minimize": "mean(cost)"} | options)
