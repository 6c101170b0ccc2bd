"""Allocation against closed forms and enumeration."""

import pickle

import numpy as np
import pytest
from sampler.sampling import model_of
from scipy import integrate, stats

import pyddbp as bp

E = "Exponential(mean=1)"


def test_three_exponentials():
    found = model_of({"a": E, "b": E, "c": E, "t": "a + b + c"}).allocate("t", ["a", "b", "c"], 0.99)
    assert found.converged
    assert list(found.values()) == pytest.approx([3.212852] * 3, rel=1e-3)
    assert sum(found.values()) == pytest.approx(found.tvar, rel=1e-12)


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-3), ("sample", 0.05)])
def test_correlated_normals(method, rtol):
    model = model_of({"a, b": "MultivariateNormal([1, 2], [[1, -0.5], [-0.5, 4]])", "t": "a + b"})
    found = model.allocate(model["t"], [model["a"], "b"], 0.95, method=method, rtol=rtol)
    shortfall = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    assert [found[model["a"]], found["b"]] == pytest.approx([1 + 0.25 * shortfall, 2 + 1.75 * shortfall], rel=rtol)


@pytest.mark.parametrize(("p", "expected"), [(0.5, [2, 1.2]), (0.8, [5, 1.8]), (0.99, [10, 3])])
def test_a_point_mass_at_the_value_at_risk(p, expected):
    model = model_of({"a": "10 * Bernoulli(0.1)", "b": "3 * Bernoulli(0.2)", "t": "a + b"})
    assert list(model.allocate("t", ["a", "b"], p).values()) == pytest.approx(expected)


def test_given_evidence_on_the_total_or_on_a_cause():
    model = model_of({"c": "Bernoulli(0.5)", "a": "Gamma(1 + 2 * c, 1)", "b": E, "t": "a + b"})
    assert model.allocate("t", ["a", "b"], 0.9, evidence={"c": 1}).shares["a"] == pytest.approx(0.75, rel=1e-3)
    assert model.allocate("t", ["a", "b"], 0.9, evidence={"t": 4}, do={"c": 1})["a"] == pytest.approx(3, rel=1e-3)
    assert model.allocate("t", ["a", "b"], 0.9, evidence={"t": {"below": 2}}).tvar < 2


def test_parts_that_add_up_only_in_value():
    model = model_of({"t": E, "kept": "min(t, 1)", "ceded": "max(t - 1, 0)"})
    found = model.allocate("t", ["kept", "ceded"], 0.9)
    assert list(found.values()) == pytest.approx([1, np.log(10)], rel=1e-3)


def test_display():
    found = model_of({"<a>": "Bernoulli(0.5)", "t": "node('<a>')"}).allocate("t", ["<a>"], 0.9)
    assert "100.0%" in repr(found)
    assert "&lt;a&gt;" in found._repr_html_()
    assert pickle.loads(pickle.dumps(found)).to_frame().loc["<a>", "contribution"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("parts", "p", "options", "message"),
    [
        (["a"], 0.9, {}, "do not add up"),
        (["a", "b", "t"], 0.9, {}, "do not add up"),
        (["a", "a"], 0.9, {}, "once"),
        (["a", "s"], 0.9, {}, "labels"),
        (["a", "b"], 99, {}, "between 0 and 1"),
        (["a", "b"], 0.9, {"rtoll": 0.1}, "rtol"),
    ],
)
def test_bad_input(parts, p, options, message):
    with pytest.raises(bp.ModelError, match=message):
        model_of({"a": E, "b": E, "t": "a + b", "s": "Categorical(u=0.5, v=0.5)"}).allocate("t", parts, p, **options)


def test_a_point_mass_that_rounding_would_split():
    model = model_of({"a": "0.1 * Binomial(3, 0.5)", "b": "0.3 * Bernoulli(0.5)", "t": "a + b - 0.3", "c": "-0.3"})
    # The worst half is 7 outcomes in 16 above 0, and half of the two at 0: (0.3, 0) and (0, 0.3).
    assert dict(model.allocate("t", ["a", "b", "c"], 0.5)) == pytest.approx({"a": 1.35 / 8, "b": 2.25 / 8, "c": -0.3})


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-3), ("sample", 0.02)])
def test_wangs_distortion_moves_each_normal_by_its_covariance(method, rtol):
    model = model_of({"a": "Normal(10, 3)", "b": "Normal(20, 4)", "t": "a + b"})
    found = model.allocate("t", ["a", "b"], distortion=bp.distortion("wang", 1), method=method, rtol=rtol)
    assert dict(found) == pytest.approx({"a": 10 + 9 / 5, "b": 20 + 16 / 5}, rel=rtol)
    assert "Distorted mean of t" in repr(found)


def test_a_distortion_of_point_masses():
    model = model_of({"a": "Bernoulli(0.5)", "b": "2 * Bernoulli(0.5)", "t": "a + b"})
    weights = np.diff(np.sqrt([0, 0.25, 0.5, 0.75, 1]))
    expected = {"a": weights @ [1, 0, 1, 0], "b": weights @ [2, 2, 0, 0]}
    assert dict(model.allocate("t", ["a", "b"], distortion=np.sqrt)) == pytest.approx(expected)


def test_a_distortion_of_compound_sums_is_shared_in_proportion_to_their_rates():
    model = model_of({"a": "Compound(Poisson(1), Gamma(2, 1))", "b": "Compound(Poisson(2), Gamma(2, 1))", "t": "a + b"})
    found = model.allocate("t", ["a", "b"], distortion=bp.distortion("hazard", 0.6))
    counts, x = np.arange(1, 60), np.linspace(0, 120, 6001)
    price = integrate.simpson((stats.gamma.sf(x[:, None], 2 * counts) @ stats.poisson.pmf(counts, 3)) ** 0.6, x=x)
    assert dict(found) == pytest.approx({"a": price / 3, "b": 2 * price / 3}, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a level"),
        ({"p": 0.9, "distortion": np.sqrt}, "not both"),
        ({"distortion": "wang"}, "a function"),
    ],
)
def test_one_measure_must_be_given(options, message):
    with pytest.raises(bp.ModelError, match=message):
        model_of({"a": "Normal(0, 1)", "t": "a"}).allocate("t", ["a"], **options)
