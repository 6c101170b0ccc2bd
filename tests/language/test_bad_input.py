"""Mistakes and absurd input are refused with a message that says what and where."""

import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyddbp as bp
from pyddbp._language.vocabulary import VOCABULARY
from pyddbp._limits import MAX_DEPTH


def small_model():
    model = bp.Model()
    model.add("year", "Categorical(normal=0.8, dry=0.2)")
    model.add("claims", "Poisson(3)")
    model.add("flag", "Bernoulli(0.3)")
    model.add("x", "Normal(0, 1)")
    return model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Normal(x, -1)", "sd of Normal must be greater than 0, not -1"),
        ("Normal(0, var=switch(year, normal=1, dry=-2))", "var of Normal .* not -2"),
        ("switch(year, normal=1, dry=Beta(0, 1))", "a of Beta"),
        ("Triangular(5, x, 1)", "low <= mode <= high"),
        ("Uniform(1, 1)", "low < high"),
        ("NegativeBinomial(mean=3, var=3)", "var > mean"),
        ("Exponential(2)", r"Exponential\(mean=...\) or Exponential\(rate=...\)"),
        ("Normal(0, sd=1, var=1)", "wrong parameters"),
        ("Compound(3)", r"Write Compound\(count, severity\)"),
        ("IF(x > 0, 1, 2)", r"Write where\(test, a, b\)"),
        ("Lognormal(0, 1)", "Did you mean 'LogNormal'"),
        ("Categorical(a=0.5, b=0.6)", "sum to 1.1"),
        ("Categorical(a=1.5, b=-0.5)", "between 0 and 1"),
        ("Mixture([0.5, 0.4], [1, x])", "sum to 0.9"),
        ("Mixture([1], [1, x])", "1 weights but 2 components"),
        ("Table([year], ['a', 'b'], [[0.5, 0.5]])", "needs 2 rows of 2"),
        ("Table([year], ['a', 'b'], [[0.5, 0.5], [0.5, 0.4]])", "row 2 of Table sum to 0.9"),
        ("Table([year], ['a', 'a'], [[1, 0], [1, 0]])", "repeats a state"),
        ("Table([claims], ['a'], [[1], [1]])", "finite list of values"),
        ("switch(year, normal=1)", "no branch for 'dry'"),
        ("switch(year, normal=1, dyr=2)", "Did you mean 'dry'"),
        ("switch(flag, {0: 1})", "no branch for 1"),
        ("switch(flag, {0: 1, 1: 2, 2: 3})", "never 2"),
        ("switch(claims, {0: 1, 1: 2})", "no branch for 2"),
        ("switch(x, {0: 1})", "continuous"),
        ("where(flag, 'a', 1)", "mixes labels"),
        ("year + 1", "has labels .* switch"),
        ("year == 'wet'", "not one of its labels"),
        ("year == x", "cannot be compared"),
        ("Compound(x, 1)", "continuous"),
        ("Compound(2.5, x)", "not 2.5"),
        ("Compound(Poisson(3) - 1, x)", "can be -1"),
        ("Compound(Poisson(1000) - 1, x)", "can be -1"),
        ("Compound(claims / 2, x)", "can be 0.5"),
        ("Compound(floor(x), x)", "can be -"),
        ("Largest(Empirical([1, 2.5]), x)", "can be 2.5"),
        ("Binomial(abs(x), 0.5)", "n of Binomial must be a whole number"),
        ("Truncated(Gamma(2, 1), high=-1)", "no probability"),
        ("Truncated(x, low=0)", "draws nothing"),
        ("Empirical([])", "one or more numbers"),
        ("Empirical([1, 2], [1, -1])", "0 or more"),
        ("layer(x, limit=-1)", "limit of layer"),
        ("x / 0", "divides by 0"),
        ("x + log(-1)", r"log\(-1\) gives nan"),
        ("9**9**9", "not a finite number"),
        ("x * [1, 2] + [1, 2, 3]", "same length"),
        ("bad + 1", "bad -> bad"),
        ("2 * ClaytonCopula([Normal(0, 1)], 1)", "cannot be part of an expression"),
        ("scipy('gamma', -1)", "SciPy does not accept"),
        ("scipy('describe', 1)", "no distribution 'describe'"),
        ("Empirical(column('a.csv', 'Loss'))", "has no file"),
        ("", "the text ends"),
        ("Normal(0, 1", "character 12"),
        ("x ^ 2", r"Write \*\*"),
        ("0 < x < 1", "in brackets"),
        ("x > 1 & flag", "in brackets"),
        ("1 if x else 2", "where"),
        ("__import__('os')", "no distribution or function"),
        ("x.real", "syntax error"),
        pytest.param("(" * 100_000 + "x" + ")" * 100_000, "nested", id="brackets"),
        pytest.param("-" * 100_000 + "x", "nested", id="signs"),
        pytest.param("x**" * 100_000 + "x", "nested", id="powers"),
        pytest.param("x/" * 100_000 + "x", "nested", id="quotients"),
        pytest.param("9" * 100_000, "too large", id="digits"),
    ],
)
def test_a_bad_node_is_named_and_changes_nothing(text, message):
    model = small_model()
    with pytest.raises(bp.ModelError, match=f"^Node 'bad': .*{message}"):
        model.add("bad", text)
    assert model == small_model()
    assert tuple(model._definitions().nodes) == model.names


@pytest.mark.parametrize(
    "text",
    [
        "Compound(claims - Binomial(claims, 0.5), x)",
        "Compound(claims - (claims > 0), x)",
        "Compound(where(claims > 0, claims - 1, 0), x)",
        "where(claims > 0, Compound(claims - 1, x), 0)",
        "Compound(max(floor(x), 0), x)",
        "Compound(Truncated(Poisson(3), low=1) - 1, x)",
        "Compound(Compound(claims, Poisson(2)), x)",
        "Compound(claims * (claims - 1) / 2, x)",
        "switch(min(claims, 2), {0: 1, 1: 2, 2: 3})",
    ],
)
def test_counts_and_switches_that_only_look_wrong(text):
    assert small_model().add("fine", text).name == "fine"


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("MultivariateNormal([0, 0], [[1, 0.5], [0.2, 1]])", "not symmetric.* difference of 0.3"),
        ("MultivariateNormal([0, 0], [[1, 2], [2, 1]])", "smallest eigenvalue is -1"),
        ("MultivariateNormal([0, 0], [[1e12, 2], [2, 1e-12]])", "correlation of 2"),
        ("MultivariateNormal([0, 0, 0], [[1, 0], [0, 1]])", "3 entries, but the list of names has 2"),
        ("MultivariateNormal([0, 0], {'p': {'p': 1}})", "no one label matches the node 'a'"),
        ("GaussianCopula([Normal(0, 1), Normal(0, 1)], [[2, 0], [0, 1]])", "2 on the diagonal"),
        ("GaussianCopula([x, Normal(0, 1)], [[1, 0], [0, 1]])", "must be a distribution"),
        ("ClaytonCopula([Normal(0, 1), Normal(0, 1)], theta=0)", "theta of ClaytonCopula"),
        ("Normal(0, 1)", "need a joint distribution"),
    ],
)
def test_bad_joint_distributions(expression, message):
    with pytest.raises(bp.ModelError, match=f"^Nodes 'a', 'b': .*{message}"):
        small_model().add(["a", "b"], expression)


def test_later_names_are_checked_when_the_model_is_used():
    model = small_model()
    model.add("total", "clams + later")
    model.add("later", "x + 1")
    with pytest.raises(bp.ModelError, match=r"Node 'total': .*'clams'.* Did you mean 'claims'"):
        model._definitions()
    model.add("clams", "total * 2")
    with pytest.raises(bp.ModelError, match="total -> clams -> total"):
        model._definitions()


def test_mistakes_in_python():
    model = small_model()
    with pytest.raises(bp.ModelError, match="where"):
        _ = 1 if model["x"] > 0 else 2
    with pytest.raises(TypeError, match="rate="):
        bp.Exponential(2)
    with pytest.raises(bp.ModelError, match="already has 'x'"):
        model.add("x", 1)
    with pytest.raises(bp.ModelError, match=r"entry 2 of the values of Empirical is nan"):
        model.add("e", bp.Empirical([1, float("nan")]))
    with pytest.raises(bp.ModelError, match="must be one number"):
        model.add("e", stats.norm([1, 2]))
    with pytest.raises(bp.ModelError, match=r"Observation 'y': .*3 observed values"):
        model.observe("y", bp.Normal([1, 2], 1), [1, 2, 3])


def test_exponential_sharing_is_refused():
    total = bp.Normal(0, 1)
    with pytest.raises(bp.ModelError, match="terms"):
        for _ in range(60):
            total = total + total


def test_a_sum_of_ten_thousand_terms(tmp_path):
    model = small_model()
    model.add("objects", sum([model["x"], model["flag"]] * 5000))
    model.add("text", " + ".join(["x", "flag"] * 5000))
    model.save(tmp_path / "sum.toml")
    assert model.expression("objects") == model.expression("text")
    assert len(model._definitions().nodes["text"].arguments) == 10_000
    assert pickle.loads(pickle.dumps(model)) == bp.load(tmp_path / "sum.toml") == model


def test_a_chain_of_ten_thousand_nodes_added_backwards():
    model = bp.Model()
    for k in range(10_000, 0, -1):
        model.add(f"x{k}", f"x{k - 1} + 1")
    model.add("x0", "Poisson(1)")
    model.add("total", "Compound(x10000, 2)")
    assert list(model._definitions().nodes) == [*(f"x{k}" for k in range(10_001)), "total"]


@pytest.mark.parametrize("wrap", [bp.exp, lambda x: bp.Normal(x, 1), lambda x: 1 / x, lambda x: bp.where(1, x, 0)])
def test_the_deepest_expression_allowed_saves_and_pickles(wrap, tmp_path):
    model = small_model()
    expression = model["x"]
    for _ in range(MAX_DEPTH):
        expression = wrap(expression)
    model.add("deep", expression)
    model.save(tmp_path / "deep.toml")
    assert pickle.loads(pickle.dumps(model)) == bp.load(tmp_path / "deep.toml") == model


ANYTHING = st.recursive(
    st.sampled_from(
        ["year", "claims", "flag", "x", "0", "1", "-1", "0.5", "1e308", "inf", "True", "'dry'", "'norm'", "[]", "{}"]
    ),
    lambda inner: st.one_of(
        st.builds("[{}]".format, st.lists(inner, max_size=3).map(", ".join)),
        st.builds("{{{}: {}}}".format, inner, inner),
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "==", "<", "&"]), inner),
        st.builds(
            "{}({}{})".format,
            st.sampled_from(sorted(VOCABULARY)),
            st.lists(inner, min_size=1, max_size=3).map(", ".join),
            st.sampled_from(["", "", "", ", low=1", ", dry=x", ", self=1"]),
        ),
    ),
    max_leaves=7,
)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(ANYTHING | st.text("x1e.+-*()[]{},:='\\ ", max_size=12))
def test_any_text_is_refused_or_reads_back_the_same(text):
    model, again = small_model(), small_model()
    try:
        model.add("node", text)
        model._definitions()
    except bp.ModelError as error:
        assert str(error).startswith("Node 'node': ")
    else:
        again.add("node", model.expression("node"))
        assert again == model
