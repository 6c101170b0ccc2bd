"""The compiled program against the language's plain NumPy, and tables against the functions that they hold."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pyddbp as bp
from pyddbp._language.core import OPERATIONS, Call, Number, Ref, Switch
from pyddbp._language.evaluation import evaluate
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.splines import TABLE_ERROR, choice_table, fitted, quantile_table
from pyddbp._program.graph import Graph
from pyddbp._program.program import Program, compiled

AWKWARD = np.array([0, -0.0, 1, -1, 0.3, 0.1 * 3, -0.3, 2.9999999999999996, 5e-324, 1e-310, 709.9, -745, 1e308, np.inf])
AWKWARD = np.append(AWKWARD, [-np.inf, np.nan, 1000.3, -1000, 37.5])
UNARY = ["neg", "exp", "log", "log1p", "sqrt", "abs", "floor", "not"]
BINARY = ["add", "min", "max", "mul", "div", "pow", "lt", "le", "eq", "ne", "and", "or"]


def compile_forms(forms, names):
    graph = Graph()
    inputs = [graph.input(name) for name in names]
    return Program(graph, inputs, [graph.form(form, lambda leaf: graph.input(leaf.name)) for form in forms])


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("operation", [*UNARY, *BINARY, "where"])
def test_each_operation_on_awkward_numbers(operation):
    count = 1 if operation in UNARY else 2 if operation in BINARY else 3
    names, columns = "abc"[:count], np.ix_(*[AWKWARD] * count)
    (found,) = compile_forms([Call(operation, tuple(map(Ref, names)))], names)(*columns)
    np.testing.assert_allclose(found, OPERATIONS[operation](*columns), rtol=2e-15, atol=1e-323)


def forms():
    def grow(parts):
        calls = st.tuples(st.sampled_from(["add", "min", "max", "mul", "lt"]), st.tuples(parts, parts))
        calls |= st.tuples(st.sampled_from(["neg", "abs", "log1p", "floor"]), st.tuples(parts))
        calls |= st.tuples(st.sampled_from(["add", "where"]), st.tuples(parts, parts, parts))
        calls |= st.tuples(st.just("pow"), st.tuples(parts, st.sampled_from([2.0, 0.5]).map(Number)))
        switches = st.tuples(parts, parts, parts).map(lambda own: Switch(own[0], (0.0, 1.0), own[1:]))
        return calls.map(lambda call: Call(*call)) | switches

    leaves = st.sampled_from("xyz").map(Ref) | st.sampled_from([0.0, 1.0, -2.5]).map(Number)
    return st.lists(st.recursive(leaves, grow, max_leaves=20), min_size=1, max_size=3)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(forms(), st.sampled_from([(1, 1), (3, 300), (300, 3)]))
def test_random_programs_match_numpy(parts, shape):
    random = np.random.default_rng(0)
    values = {"x": random.integers(-2, 3, shape) / 2, "y": random.normal(size=(shape[0], 1)), "z": 1.0}
    for form, found in zip(parts, compile_forms(parts, list(values))(*values.values()), strict=True):
        wanted = evaluate(form, values.__getitem__)
        np.testing.assert_allclose(np.broadcast_to(found, shape), np.broadcast_to(wanted, shape), rtol=1e-12)


def test_threads_give_the_same_numbers():
    program = compile_forms([Call("exp", (Call("add", (Ref("x"), Ref("y"))),))], "xy")
    x, y = np.random.default_rng(1).normal(size=100_003), np.arange(3.0)[:, None]
    assert (program(x, y)[0] == program(x, y, threads=3)[0]).all()


def priced_cover():
    model = bp.Model()
    model.add("retention", 10.0)
    model.add("loss", "LogNormal(2, 0.5) * Gamma(3, 1) + Gamma(2, 3)")
    model.add("cost", "min(loss, retention) + 900 / retention")
    return model


def fitted_rate():
    model = bp.Model()
    model.add("retention", 10.0)
    model.add("a", "Normal(0, 1)")
    model.add("cost", "Normal(0, 1)")
    model.observe("counts", "Poisson(retention * expit(a + cost * [0.5, 1.5, 2.5, 3.5]))", [9, 12, 14, 17])
    return model


def compilations(ask):
    compiled.cache_clear()
    found = ask()
    return compiled.cache_info().misses, found


@pytest.mark.parametrize(("make", "method"), [(priced_cover, "sample"), (fitted_rate, "auto")])
def test_a_batch_of_do_values_compiles_once(make, method):
    model, options = make(), {"query": "cost", "method": method, "rtol": 0.03, "threads": 1}
    choices = [{"retention": value} for value in (21.5, 26.5, 41.5)]
    model.infer(**options)  # The densities of families are compiled once for all models.
    count, batch = compilations(lambda: model.infer_many([{"do": do} for do in choices], **options))
    for do, result in zip(choices, batch, strict=True):
        count_alone, alone = compilations(lambda do=do: model.infer(do=do, **options))
        assert 0 < count == count_alone
        assert (result["cost"].mean(), result["cost"].ppf(0.9)) == (alone["cost"].mean(), alone["cost"].ppf(0.9))
    assert len({result["cost"].mean() for result in batch}) == len(choices)


def test_a_search_compiles_once():
    model, options = priced_cover(), {"method": "sample", "rtol": 0.03, "threads": 1}
    count, best = compilations(
        lambda: model.optimize({"retention": [20.5, 35.5, 90.5]}, minimize="std(cost)", **options)
    )
    count_alone, alone = compilations(lambda: model.infer(do=best.choice, query="cost", **options))
    assert 0 < count == count_alone
    assert best.value == alone["cost"].std()


@pytest.mark.parametrize(
    ("name", "parameters", "exact"),
    [
        ("Gamma", (0.05, 1.0), stats.gamma(0.05)),
        ("Gamma", (900.0, 1.0), stats.gamma(900)),
        ("Beta", (0.7, 4.0), stats.beta(0.7, 4)),
        ("StudentT", (1.5, 0.0, 1.0), stats.t(1.5)),
        ("Pareto", (0.8, 1.0), stats.pareto(0.8)),
        ("Triangular", (0.0, 0.2, 1.0), stats.triang(0.2)),
    ],
)
def test_a_quantile_table_keeps_its_error(name, parameters, exact):
    scores = np.random.default_rng(2).uniform(-5, 5, 5000)
    values = quantile_table(FAMILIES[name], *parameters)(scores)
    found = np.where(scores < 0, stats.norm.ppf(exact.cdf(values)), stats.norm.isf(exact.sf(values)))
    assert np.abs(found - scores).max() < 3 * TABLE_ERROR


def test_discrete_tables_are_exact():
    scores = np.random.default_rng(3).uniform(-6, 6, 5000)
    assert (quantile_table(FAMILIES["Poisson"], 40.0)(scores) == stats.poisson(40).ppf(stats.norm.cdf(scores))).all()
    rare = choice_table(np.array([5.0, 7.0, 2.0]), np.array([1.0, 0.0, 1e-20]))
    np.testing.assert_array_equal(rare(np.array([-np.inf, 9.2, 9.3, np.nan])), [5, 5, 2, np.nan])


@pytest.mark.parametrize("name", ["Gamma", "Poisson"])
def test_a_table_of_a_table_is_both_in_turn(name):
    def link(value):
        return stats.norm.isf(stats.t(4).sf(np.abs(value))) * np.sign(value)

    parameters, exact = ((2.0, 1.0), stats.gamma(2)) if name == "Gamma" else ((6.0,), stats.poisson(6))
    graph, values = Graph(), np.sinh(np.random.default_rng(4).uniform(-7, 7, 5000))
    inner = replace(fitted(lambda asinh: link(np.sinh(asinh))), of_asinh=True)
    output = graph.table(quantile_table(FAMILIES[name], *parameters), graph.table(inner, place := graph.input()))
    (found,), tails = Program(graph, [place], [output])(values), stats.t(4).sf(np.abs(values))
    assert graph.needed([output]) == [place, output]
    assert found == pytest.approx(np.where(values < 0, exact.ppf(tails), exact.isf(tails)), rel=5e-5)


def test_noise_gets_no_table():
    assert fitted(lambda scores: np.random.default_rng(0).random(scores.shape)) is None
