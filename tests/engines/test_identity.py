"""A node that sometimes is another: ties must keep their probability under every method."""

import math
from random import Random

import numpy as np
import pytest
from engines.checks import model_of
from hypothesis import given, settings
from hypothesis import strategies as st

import pyddbp as bp
from pyddbp._language.core import Draw
from pyddbp._language.evaluation import evaluate
from pyddbp._program.ties import expose_ties

E = "Exponential(mean=1)"
START = {"base": E, "k": "Categorical(calm=0.8, shock=0.2)"}
LOSS = f"switch(k, calm=base, shock=base + {E})"
CHAIN = {"x0": "base"} | {f"x{k + 1}": f"Mixture([0.9, 0.1], [x{k}, x{k} + {E}])" for k in range(8)}

# More nodes, and the probability that the last is true.
MODELS = {
    "switch": ({"loss": LOSS, "y": "loss > base"}, 0.2),
    "named difference": ({"loss": LOSS, "gap": "loss - base", "y": "gap == 0"}, 0.8),
    "percentage": ({"loss": LOSS, "ratio": "100 * loss / base", "y": "ratio <= 100"}, 0.8),
    "logarithms": ({"loss": LOSS, "y": "log(loss) > log(base)"}, 0.2),
    "common factor": ({"loss": LOSS, "fx": "LogNormal(0, 0.2)", "u": "loss * fx", "y": "u > fx * base"}, 0.2),
    "common term": ({"loss": LOSS, "other": "Gamma(2, 1)", "u": "loss + other", "y": "u != other + base"}, 0.2),
    "mixture, equal": ({"b": f"Mixture([0.3, 0.7], [base, {E}])", "y": "base == b"}, 0.3),
    "mixture, in place": ({"y": f"base > Mixture([0.3, 0.7], [base, {E}])"}, 0.35),
    "mixture by hand": ({"z": "Bernoulli(0.3)", "o": E, "b": "z * base + (1 - z) * o", "y": "b >= base"}, 0.65),
    "added if it happens": ({"b": f"base + Bernoulli(0.3) * {E}", "y": "b > base"}, 0.3),
    "kept if it happens": ({"b": "base * Bernoulli(0.3)", "y": "b == base"}, 0.3),
    "two factors": (
        {"b": "base * (1 + 0.1 * Poisson(1))", "c": "b * Mixture([0.5, 0.5], [1, Uniform(1, 2)])", "y": "c > base"},
        1 - 0.5 / math.e,
    ),
    "where, on itself": ({"b": f"where(base > 1, base + {E}, base)", "y": "b > base"}, 1 / math.e),
    "noise about it": ({"b": "where(k == 'calm', base, Normal(base, 1))", "y": "b > base"}, 0.1),
    "a multiple": ({"b": "switch(k, calm=base, shock=1.5 * base)", "y": "b / base >= 1.5"}, 0.2),
    "no claims": ({"b": "base + Compound(Poisson(0.5), Gamma(2, 1))", "y": "b > base"}, 1 - math.exp(-0.5)),
    "greatest of three": ({"a": E, "c": E, "most": "max(a, base, c)", "y": "most == a"}, 1 / 3),
    "least of a sum": ({"a": E, "c": E, "least": "min(a + c, base)", "y": "least < a + c"}, 0.75),
    "slack": ({"a": E, "end": "max(a, base)", "slack": "end - a", "y": "slack <= 0"}, 0.5),
    "a limit": ({"a": E, "paid": "layer(base, limit=a)", "y": "paid < base"}, 0.5),
    "within a limit": ({"a": E, "paid": "layer(base, limit=a)", "y": "paid - base == 0"}, 0.5),
    "a retention": ({"a": E, "net": "base - layer(base, attach=a)", "y": "net == a"}, 0.5),
    "abs": ({"x": "Normal(0, 1)", "y": "abs(x) > x"}, 0.5),
    "a large count": ({"n": "Poisson(5000)", "m": "switch(k, calm=n, shock=n + 1 + Poisson(2))", "y": "m > n"}, 0.2),
    "eight steps": (CHAIN | {"y": "x8 > x0"}, 1 - 0.9**8),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_tie_keeps_its_probability(name):
    nodes, expected = MODELS[name]
    result = model_of(**START, **nodes).infer(query="y", method="ddjt")
    assert result["y"].pmf(1) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "ddbp", "trc", "sample"])
@pytest.mark.parametrize("name", ["switch", "mixture, equal", "slack"])
def test_every_method_sees_a_tie_with_all_nodes_queried(name, method):
    nodes, expected = MODELS[name]
    result = model_of(**START, **nodes).infer(method=method, rtol=0.02)
    assert result["y"].pmf(1) == pytest.approx(expected, abs=0.02)
    assert set(result) == {*START, *nodes}


def test_evidence_of_a_tie_reaches_its_causes():
    model = model_of(**START, loss=LOSS, gap="loss - base")
    calm, shocked = model.infer({"gap": 0}), model.infer({"gap": {"above": 0}})
    assert (calm["k"].pmf("calm"), calm.log_evidence) == pytest.approx((1, math.log(0.8)), abs=1e-3)
    assert (shocked["k"].pmf("calm"), shocked["loss"].mean()) == pytest.approx((0, 2), abs=2e-3)


def test_a_draw_in_a_branch_that_is_not_taken_may_be_invalid():
    model = model_of(base=E, n="Binomial(2, 0.5)", b="where(n > 0, base + Gamma(n, 1), base)", y="b > base")
    assert model.infer(query="y")["y"].pmf(1) == pytest.approx(0.75, abs=1e-3)


def test_an_invalid_draw_is_blamed_on_the_node_as_written():
    model = model_of(**START, b="switch(k, calm=base, shock=base + Gamma(base - 1, 1))", y="b > base")
    with pytest.raises(bp.ModelError, match="'b'"):
        model.infer(query="y")


def test_a_tie_that_cannot_be_made_plain_is_left_to_the_sampler():
    model = model_of(cap=E, total=f"Compound(Poisson(1), min({E}, cap))", y="total == cap")
    assert model.infer(query="y", rtol=0.05)["y"].pmf(1) == pytest.approx(0.5 / math.e, abs=0.05)
    with pytest.warns(bp.AccuracyWarning, match="when two nodes are equal"):
        model.infer(query="y", method="ddjt", rtol=0.1)


SHAPES = (
    "{0} + {1}", "{0} - {1}", "2 * {0}", "{0} * {1}", "min({0}, {1})", "max({0}, {1}, {2})", "abs({0})",
    "where(z, {0}, {1})", "where({2} > 1, {0}, {0} + {1})", "{0} * z", "layer({0}, attach=0.5, limit=1)",
    "exp(-abs({0}))", "{0} / a", "{0} * (1 + z)",
)  # fmt: skip
ENDS = ("{0} < {1}", "{0} <= {1}", "{0} == {1}", "{0} != {1}", "{0} - {1}", "{0} - {1} > 0", "{0} / a > 1")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6).map(Random))
def test_rewriting_changes_no_value(random):
    nodes = {"z": "Bernoulli(0.5)", "a": E, "b": E}
    for place in range(6):
        shape = random.choice(SHAPES if place < 4 else ENDS)
        nodes[f"n{place}"] = shape.format(*random.choices(list(nodes)[1:7], k=3))
    question, rng = model_of(**nodes)._question(), np.random.default_rng(0)
    draws = {"z": 1.0 * (rng.random(200) < 0.5), "a": rng.exponential(size=200), "b": rng.exponential(size=200)}

    def values(definitions):
        known = {}
        for name, form in definitions.nodes.items():
            known[name] = draws[name] if isinstance(form, Draw) else evaluate(form, known.get) + np.zeros(200)
        return known

    before, after = values(question.definitions), values(expose_ties(question).definitions)
    for name in nodes:
        assert after[name] == pytest.approx(before[name], rel=1e-9, abs=1e-9), nodes
