"""Lists in the language: what they mean, what is refused, and that they are saved."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyddbp as bp
from pyddbp._language.parser import parse
from pyddbp._language.scope import Scope
from pyddbp._program.kinks import as_piecewise, at


@pytest.fixture
def model():
    model = bp.Model()
    model.add("claims", "Claims(Poisson(2), Exponential(mean=10))")
    model.add("others", "Claims(Poisson(2), Exponential(mean=10))")
    model.add("sizes", [1, 2, 3])
    model.add("gross", "sum(claims)")
    return model


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("sum(claims + others)", "different origin"),
        ("claims * sizes", "different origin"),
        ("claims + Claims(Poisson(1), 5)", "different origin"),
        ("sizes * [1, 2]", "same length"),
        ("sum(gross)", "needs a list"),
        ("max(gross)", "needs a list"),
        ("min(claims)", r"-max\(-x\)"),
        ("Compound(3, claims)", "one number is needed"),
        ("Compound(Poisson(2), [1, 2])", "Empirical"),
        ("Claims(Poisson(sizes), 1)", "one number is needed"),
        ("Claims(Poisson(1), sizes)", "one number is needed"),
        ("Claims(Normal(3, 1), 1)", "whole number"),
        ("Mixture([0.5, 0.5], claims)", "fixed length"),
        ("Mixture([0.5, 0.5], sizes)", "2 weights but 3"),
        ("Mixture([0.5, 0.4, 0.2], sizes)", "sum to 1"),
        ("Truncated(sum(claims), low=1)", "draws nothing"),
        ("2 * [[1, 2], [3, 4]]", "shape"),
        ("sum(Bernoulli([0.5, 1.5]))", "1.5"),
    ],
)
def test_a_mistake_names_its_node_and_says_what_to_write(model, text, advice):
    with pytest.raises(bp.ModelError, match=f"'bad'.*{advice}"):
        model.add("bad", text)
    assert "bad" not in model


@pytest.mark.parametrize("options", [{"query": "claims"}, {"evidence": {"claims": 1}}, {"do": {"claims": 1}}])
def test_a_list_is_not_asked_about(model, options):
    with pytest.raises(bp.ModelError, match=r"'claims'.*sum\(claims\)"):
        model.infer(**options)


def test_a_list_is_no_margin_and_no_covariate_of_another_length(model):
    with pytest.raises(bp.ModelError, match="one number is needed"):
        model.add("a, b", "GaussianCopula([Normal(sizes, 1), Normal(0, 1)], corr=[[1, 0], [0, 1]])")
    with pytest.raises(bp.ModelError, match="2 observed values"):
        model.observe("seen", "Normal(sizes, 1)", [1, 2])


def test_the_default_query_leaves_lists_out_and_constant_totals_are_exact(model):
    model.add("six", "sum(sizes)")
    model.add("largest", "max(-sizes)")
    model.add("nothing", bp.sum([]) + bp.max([]) + bp.sum(bp.Claims(0, bp.Normal(0, 1))))
    model.add("written", "sum([six, largest] * [1, 2])")
    result = model.infer()
    means = {name: result[name].mean() for name in result}
    assert means == pytest.approx({"gross": 20, "six": 6, "largest": -1, "nothing": 0, "written": 4})
    assert model.parents("six") == ("sizes",)


def test_objects_and_text_agree_and_are_saved(model, tmp_path):
    built = model.copy()
    built.add(
        "net", bp.sum(model["claims"] - bp.layer(model["claims"], limit=3)) + bp.max(np.arange(3) * bp.Beta(1, 2))
    )
    model.add("net", "sum(claims - layer(claims, limit=3)) + max([0, 1, 2] * Beta(1, 2))")
    model.add_scenario("bad", {"gross": {"above": 50}})
    model.save(tmp_path / "model.toml")
    assert bp.load(tmp_path / "model.toml") == model
    assert built.expression("net") == model.expression("net")


@pytest.mark.parametrize("total", [bp.Compound, bp.Largest, bp.Claims])
@pytest.mark.parametrize("claim", [bp.Lomax(2, 150), stats.lomax(2)], ids=["ours", "scipy"])
def test_one_object_twice_in_a_severity_is_warned_of(total, claim):
    with pytest.warns(bp.DataWarning, match="Claims"):
        bp.Model().add("net", total(bp.Poisson(5), bp.min(claim, 900) - bp.layer(claim, attach=200)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bp.Model().add("either", total(bp.Poisson(5), bp.Mixture([0.5, 0.5], [claim, bp.min(claim, 5)])))
        bp.Model().add("two", total(bp.Poisson(5), bp.Lomax(2, 150) + bp.Lomax(2, 150)))


NUMBERS = st.sampled_from([-3, 0, 0.5, 1, 7, 200])
FORMULAS = st.recursive(
    st.just("x"),
    lambda inner: st.one_of(
        st.builds("({} - {})".format, inner, inner),
        st.builds("({} * {} + {})".format, NUMBERS, inner, NUMBERS),
        st.builds("layer({}, limit=5, attach={})".format, inner, NUMBERS),
        st.builds("max({}, {})".format, inner, inner),
        st.builds("where({} > {}, {}, 0)".format, inner, NUMBERS, inner),
    ),
    max_leaves=5,
)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(FORMULAS)
def test_the_lines_of_a_formula_give_its_values(text):
    form = Scope({"x": Scope({}, {}).resolve(bp.Normal(0, 1))}, {}).number(parse(text))
    lines = as_piecewise(form)
    x = np.concatenate((np.random.default_rng(0).normal(0, [[0.1], [5], [300]], (3, 50)).ravel(), lines.knots))
    np.testing.assert_allclose(lines.value(x), at(form, x), atol=1e-9)
