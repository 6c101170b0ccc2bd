"""Which means and variances exist, however rare the tail that decides it."""

import math

import numpy as np
import pytest
from engines.checks import model_of
from hypothesis import given, settings
from hypothesis import strategies as st

import pyddbp as bp
from pyddbp._program.divergence import divergences
from pyddbp._program.tails import node_domains

RARE = "Gamma(2, 1) + Bernoulli(1e-7) * Pareto(1.5, 1)"


def node_y(text, evidence=None, query="y", **options):
    model = model_of(**dict(line.split(" = ") for line in text.split("; ")))
    return model.infer(evidence, query=query, rtol=1e-2, **options)["y"]


@pytest.mark.parametrize(
    ("text", "evidence", "mean"),
    [
        (f"y = {RARE}", None, 2),
        ("y = Gamma(2, 1) + Bernoulli(1e-6) * Pareto(1.5, 1)", {"y": {"above": 3}}, 4.25),
        (f"x = {RARE}; ceded = 0.3 * x; y = x - ceded", None, 1.4),
        ("c = Bernoulli(1e-8); y = where(c, Pareto(1.9, 1), Gamma(2, 1))", None, 2),
        ("x = Normal(0, 1); y = where(x > 5.5, -Pareto(0.9, 1), Gamma(2, 1))", None, -math.inf),
        ("y = Mixture([0.99999999, 1e-8], [Normal(0, 1), StudentT(1, 0, 1)])", None, math.nan),
        ("y = Gamma(2, 1) + Largest(Poisson(1e-7), Pareto(1.5, 1))", None, 2),
        ("y = Gamma(2, 1) + 1e-7 / Gamma(1.5, 1)", None, 2),
        ("y = Normal(0, 1 + 1e-6 * Pareto(1.5, 1))", None, 0),
        ("y = Pareto(Uniform(1.9, 6), 1)", None, 1 + math.log(5 / 0.9) / 4.1),
        ("x = Gamma(3, 0.55); y = exp(x)", None, 0.45**-3),
        ("m = Normal(0, 1); z = Normal(m, 1); y = m + Bernoulli(1e-7) * Pareto(1.5, 1)", {"z": 1}, 0.5),
    ],
)
def test_a_tail_too_rare_for_the_cells_still_has_no_variance(text, evidence, mean):
    y = node_y(text, evidence, method="ddjt")
    assert y.mean() == pytest.approx(mean, abs=1e-2, nan_ok=True)
    assert not math.isfinite(y.var())
    assert y.error <= 1e-2
    assert math.isfinite(y.tvar(0.99)) == (mean < math.inf)


@pytest.mark.parametrize(
    ("text", "evidence", "mean", "sd"),
    [
        ("g = LogNormal(0, 0.5); net = g - layer(g, attach=2); y = exp(net)", None, 3.33604, 1.74875),
        ("g = Pareto(0.5, 1); y = g - layer(g, attach=4)", None, 3, (4 / 3) ** 0.5),
        ("y = min(Pareto(1.5, 1), Pareto(1.5, 1))", None, 1.5, 0.75**0.5),
        ("c = Bernoulli(0.5); y = where(c, Pareto(1.1, 1), Gamma(2, 1))", {"c": 0}, 2, 2**0.5),
        ("x = Normal(0, 1); y = where(x > 1, Pareto(1.1, 1), Gamma(2, 1))", {"x": {"below": 1}}, 2, 2**0.5),
        ("y = Gamma(2, 1) + Bernoulli(0) * Pareto(1.1, 1)", None, 2, 2**0.5),
    ],
)
def test_a_tail_that_cancels_or_is_ruled_out_leaves_the_moments_finite(text, evidence, mean, sd):
    y = node_y(text, evidence)
    assert (y.mean(), y.std()) == pytest.approx((mean, sd), rel=1e-2)


def test_evidence_on_one_margin_thins_the_tail_of_the_other():
    model = bp.Model()
    model.add(["a", "b"], "GaussianCopula([Pareto(1.8, 1), Pareto(1.8, 1)], corr=[[1, 0.8], [0.8, 1]])")
    assert model.infer({"a": 2}, query="b")["b"].std() == pytest.approx(1.190655, rel=1e-3)


def test_a_state_that_evidence_excludes_from_afar_brings_no_doubt():
    model = model_of(year="Categorical(calm=0.5, wild=0.5)", y="switch(year, calm=Gamma(2, 1), wild=Pareto(1.1, 1))")
    model.add("alarm", "Bernoulli(switch(year, calm=0.5, wild=1))")
    assert model.infer({"alarm": 0})["y"].var() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "evidence"),
    [
        ("y = 1 / Gamma(2.02, 1)", None),
        ("y = 1 / Normal(6.5, 1)", None),
        ("p = Beta(1, 1e7); n = Binomial(9, p); y = Gamma(2, 1) + Bernoulli(p) * Pareto(1.5, 1)", {"n": 0}),
    ],
)
def test_what_can_be_neither_proved_nor_measured_is_flagged(text, evidence):
    with pytest.warns(bp.AccuracyWarning, match="could be proved neither finite nor infinite"):
        assert node_y(text, evidence, method="ddjt").error == math.inf


def test_a_fitted_index_is_doubted_until_the_data_rule_out_a_heavy_one():
    def predicted(count):
        model = model_of(a="Gamma(2, 2)", y="Pareto(a, 1)")
        model.observe("data", "Pareto(a, 1)", ((np.arange(count) + 0.5) / count) ** (-1 / 3))
        return model.infer(query="y", method="ddjt")["y"]

    with pytest.warns(bp.AccuracyWarning, match="variance of 'y'"):
        predicted(200)
    assert predicted(5000).std() == pytest.approx(0.75**0.5, rel=1e-2)


#: Steps that keep a tail's index known: the text, and the index after it.
STEPS = [
    ("{x} + Gamma(2, 1)", lambda index: index),
    ("{x} * Bernoulli(1e-9)", lambda index: index),
    ("{x} - 0.25 * {x}", lambda index: index),
    ("{x} ** 2", lambda index: index / 2),
    ("sqrt(abs({x}))", lambda index: 2 * index),
    ("max({x}, Uniform(0, 9))", lambda index: index),
    ("{x} + Pareto(2.5, 1)", lambda index: min(index, 2.5)),
    ("Compound(Poisson(0.1), {x})", lambda index: index),
    ("{x} - layer({x}, attach=3)", lambda index: math.inf),
    ("min({x}, 50)", lambda index: math.inf),
]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0.3, 5), st.lists(st.sampled_from(STEPS), min_size=1, max_size=4))
def test_the_proofs_bracket_the_true_index(index, steps):
    nodes = {"x0": f"Pareto({index}, 1)"}
    for number, (text, change) in enumerate(steps):
        nodes[f"x{number + 1}"], index = text.format(x=f"x{number}"), change(index)
    name = list(nodes)[-1]
    question = model_of(**nodes)._question(None, [name], None, None)
    domains = node_domains(question.definitions)
    with np.errstate(all="ignore"):
        proved = min((one.order for one in divergences(question, domains)[name] if one.is_proved), default=math.inf)
    assert min(domains[name].tails) <= index * (1 + 1e-9)
    assert proved >= index * (1 - 1e-9)


def test_a_rate_that_may_underflow_is_no_fault_of_the_model():
    model = model_of(rate="Gamma(Uniform(0, 2), 0.01)", t="Exponential(mean=1 / rate)")
    # About 0.0007 of the probability lies beyond the range of floats.
    with pytest.warns(bp.AccuracyWarning, match="beyond 1e290"):
        result = model.infer(method="ddjt")
    times = np.array([1, 100, 1e4, 1e10])
    logs = 2 * np.log1p(0.01 * times)
    assert result["t"].sf(times) == pytest.approx(-np.expm1(-logs) / logs, abs=2e-3)
    assert result["t"].mean() == math.inf
    assert result["rate"].mean() == pytest.approx(0.01, rel=1e-3)


def test_a_divisor_that_can_be_zero_is_still_a_fault():
    with pytest.raises(bp.ModelError, match="mean=inf"):
        model_of(n="Poisson(2)", t="Exponential(mean=1 / n)").infer()


@pytest.mark.parametrize("mean", [0.02, 0.3, 2, 7])
def test_the_steps_of_a_light_count_do_not_pass_for_a_falling_slope(mean):
    # No range proves that this count has moments, since its exponent is unbounded.
    y = node_y(f"g = Gamma(2, 1); net = g - layer(g, attach=1); y = Poisson({mean} * exp(net))")
    assert y.error <= 1e-2
    assert y.mean() == pytest.approx(2.5 * mean, rel=1e-2)
