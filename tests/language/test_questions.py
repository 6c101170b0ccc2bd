"""How `Model` checks a question before an engine sees it."""

import subprocess
import sys

import numpy as np
import pytest

import pyddbp as bp
from pyddbp._engines.interface import Answer
from pyddbp._language.question import Between, Exactly, Weights
from pyddbp._options import make_settings
from pyddbp._results.accuracy import count_error
from pyddbp._results.build import from_points


@pytest.fixture
def model():
    model = bp.Model()
    model.add("year", "Categorical(normal=0.8, dry=0.2)")
    model.add("alarm", "Categorical(True=0.1, False=0.9)")
    model.add("grade", "Categorical({'3': 0.5, '1': 0.5})")
    model.add("n", "Poisson(switch(year, normal=2, dry=3))")
    model.add("x", "Normal(n, 1)")
    return model


@pytest.mark.parametrize(
    ("name", "value", "finding"),
    [
        ("year", "dry", Exactly(1)),
        ("alarm", np.True_, Exactly(0)),
        ("grade", 3, Exactly(0)),
        ("n", "4", Exactly(4)),
        ("x", np.float32(1.5), Exactly(1.5)),
        ("x", {"above": 1}, Between(1, np.inf)),
        ("n", {"at_least": 1, "below": 4}, Between(1, 4, includes_low=True)),
        ("year", {"likelihood": {"dry": 3, "normal": 1}}, Weights((0, 1), (1, 3))),
        ("n", {"likelihood": {2: 0.5}}, Weights((2,), (0.5,))),
    ],
)
def test_kinds_of_evidence(model, name, value, finding):
    assert model._question({model[name]: value}).evidence == {name: finding}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"evidence": {"yaer": "dry"}}, "In evidence.* Did you mean 'year'"),
        ({"evidence": {"year": "wet"}}, "Evidence on 'year'.*'normal', 'dry'"),
        ({"evidence": {"year": 0}}, "not one of its labels"),
        ({"evidence": {"year": {"above": 0}}}, "has labels"),
        ({"evidence": {"x": float("nan")}}, "finite number"),
        ({"evidence": {"x": [1, 2]}}, "one finite number"),
        ({"evidence": {"x": (1, 2)}}, "Write a range as"),
        ({"evidence": {"x": ">1"}}, "Write a range as"),
        ({"evidence": {"x": None}}, "None is not a value"),
        ({"evidence": {"x": {"abov": 1}}}, "Did you mean 'above'"),
        ({"evidence": {"x": {"above": 1, "at_least": 2}}}, "not a range"),
        ({"evidence": {"x": {"likelihood": {1: 1}}}}, "discrete node"),
        ({"evidence": {"year": {"likelihood": {"dry": -1}}}}, "0 or more"),
        ({"evidence": ["x"]}, "must map"),
        ({"do": {"x": {"above": 1}}}, "Intervention on 'x'"),
        ({"query": []}, "query is empty"),
        ({"query": 3}, "name or its handle"),
        ({"scenario": "storm"}, "no scenario 'storm'"),
        ({"method": "DDJT"}, "Did you mean 'ddjt'"),
        ({"rtol": 0}, "rtol"),
        ({"max_memory": "plenty"}, "max_memory"),
        ({"threads": 0}, "threads"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_bad_questions(model, arguments, message):
    with pytest.raises(bp.ModelError, match=message):
        model.infer(**arguments)


def test_an_empty_range_is_impossible(model):
    with pytest.raises(bp.ImpossibleEvidenceError, match="'x'"):
        model._question({"x": {"above": 2, "below": 2}})


def test_a_scenario_is_extended_by_the_call_and_the_model_is_kept(model):
    model.add_scenario("dry", evidence={"x": 1, "alarm": True}, do={"year": "dry"})
    before = model.copy()
    question = model._question({"x": 5}, model["n"], None, "dry")
    assert question.evidence == {"x": Exactly(5), "alarm": Exactly(0)}
    assert (question.query, question.definitions.nodes["year"].value) == (("n",), 1)
    assert model == before
    assert model._definitions().nodes["year"].values == (0, 1)


def test_a_copy_is_independent(model):
    other = model.copy()
    other.add("y", "x + 1")
    other.add_scenario("high", {"y": 9})
    assert ("y" in other, "y" in model, model.scenarios, len(model._definitions().nodes)) == (True, False, {}, 5)


@pytest.mark.parametrize(("size", "count"), [("2GB", 2**31), ("1.5 mib", 1_572_864), (1e6, 10**6), (np.int64(5), 5)])
def test_memory_sizes(size, count):
    assert make_settings(1e-3, size, 1).max_memory == count


def test_import_loads_nothing_heavy():
    heavy = ["scipy.stats", "scipy.fft", "scipy.optimize", "scipy.integrate", "pandas", "matplotlib"]
    code = f"import sys, pyddbp; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_a_shortfall_is_warned_of_with_the_engine_s_advice(model, monkeypatch):
    def rough_answer(question, method, settings):
        settings.progress("solving", 0.5)
        marginal = from_points(np.array([0.0, 1.0]), np.array([0.5, 0.5]))
        count_error(marginal, 0.02)
        return Answer("ddjt", dict.fromkeys(question.query, marginal), 0.0, {"advice": "Try less."})

    monkeypatch.setattr("pyddbp._engines.routes.answer", rough_answer)
    calls = []
    with pytest.warns(bp.AccuracyWarning, match=r"'n'.*rtol=0.001.*0.02.*Try less") as caught:
        result = model.infer(query="n", progress=lambda *call: calls.append(call))
    assert (result.converged, calls, caught[0].filename) == (False, [("solving", 0.5)], __file__)


def test_samples_show_labels_and_repeat_with_a_seed(model):
    draws = model.sample(2000, seed=1, do={"n": 50})
    assert np.mean(draws["year"] == "dry") == pytest.approx(0.2, abs=0.04)
    assert draws["x"].mean() == pytest.approx(50, abs=0.1)
    assert np.array_equal(draws["x"], model.sample(2000, seed=1, do={"n": 50})["x"])
