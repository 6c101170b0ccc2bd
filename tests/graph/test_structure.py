"""`factorize` and `region_graph`. Models are compared by enumeration, or by their linear algebra."""

import pickle
from collections import Counter, defaultdict
from functools import reduce
from itertools import product

import numpy as np
import pytest

import pyddbp as bp
from pyddbp._engines import ddbp
from pyddbp._engines.interface import Settings
from pyddbp._language import core


def build(**nodes):
    model = bp.Model()
    for name, text in nodes.items():
        model.add(name, text)
    return model


def outcomes(form, known):
    """Each value of a discrete form, with its probability. An invalid value is an error."""

    def together(forms):
        for picks in product(*(outcomes(part, known) for part in forms)):
            yield [value for value, _ in picks], reduce(np.multiply, [p for _, p in picks], 1.0)

    def mixed(weighted):
        return [(value, weight * p) for part, weight in weighted if weight for value, p in outcomes(part, known)]

    match form:
        case core.Number(value):
            return [(value, 1.0)]
        case core.Ref(name):
            return [(known[name], 1.0)]
        case core.Call("where", (test, yes, no)):
            return mixed((yes if value else no, p) for value, p in outcomes(test, known))
        case core.Call(operation, arguments):
            return [(float(core.OPERATIONS[operation](*values)), p) for values, p in together(arguments)]
        case core.Switch(selector, keys, branches):
            return mixed((branches[keys.index(value)], p) for value, p in outcomes(selector, known))
        case core.Mix(weights, parts):
            return mixed((part, p * w) for ws, p in together(weights) for part, w in zip(parts, ws, strict=True))
        case core.Lookup(parents, keys, values, table):
            rows = [(table[tuple(map(tuple.index, keys, given))], p) for given, p in together(parents)]
            return [(value, p * q) for row, p in rows for value, q in zip(values, row, strict=True)]
        case core.Draw(_, parameters):
            assert form.family.name == "Bernoulli"
            return [pair for (q,), p in together(parameters) for pair in [(0.0, p * (1 - q)), (1.0, p * q)]]
        case core.Aggregate("sum", count, claim):
            return [(sum(xs), p * q) for n, p in outcomes(count, known) for xs, q in together([claim] * int(n))]


def joint_law(model, names):
    states = [({}, 1.0)]
    for name, form in model._definitions().nodes.items():
        states = [({**known, name: value}, p * q) for known, p in states for value, q in outcomes(form, known) if q]
    law = defaultdict(float)
    for known, p in states:
        law[tuple(round(known[name], 9) for name in names)] += p
    return dict(law)


CAUSES = {
    "a": "Categorical({1: 0.3, 2: 0.7})",
    "b": "Bernoulli(a / 3)",
    "year": "Categorical(dry=0.2, wet=0.5, mild=0.3)",
    "c": "Categorical({-1: 0.4, 3: 0.6})",
    "d": "Categorical({0.5: 0.5, 4: 0.5})",
}
BINARY = [
    "a + b - c + 2 * d + 1",
    "a * b * c * d",
    "max(a, b, c, d) - min(c, a, d)",
    "(a + b) / (c * d) + a * a",
    "(a + c + d) ** 2",
    "(a > 1) & (b > 0) & (c > 0) | (year == 'dry')",
    "Bernoulli((a + b + d) / 10) + Bernoulli(0.5) * c",
    "where(b > 0, c, d)",
    "where(Bernoulli(0.3), a + b, c * d)",
    "where(c + b > 0, log(c + b + d - 0.5), a)",
    "switch(year, dry=a + b, wet=Bernoulli(d / 5) * c, mild=7)",
    "Mixture([0.2, 0.3, 0.5], [a, c * b, d])",
    "Compound(a + b, Bernoulli(0.4) * c * d + 1)",
    "layer(a + c, limit=d, attach=1)",
    "Table([year], ['low', 'high'], [[0.1, 0.9], [0.5, 0.5], [0.7, 0.3]])",
    "switch(year, dry=a, wet=2, mild=3)",
    "where(c > 0, year, 'none')",
    "a * d",
    "Bernoulli(0.2)",
]
IRREDUCIBLE = [
    "where(c > 0, log(c) / a / d, 0) + Compound(a, Bernoulli(d / 5) * c)",
    "Table([a, b, year], ['no', 'yes'], [" + "[0.1, 0.9], [0.6, 0.4], [0.3, 0.7], [1, 0], " * 3 + "])",
    "Table([Mixture([0.2, 0.3, 0.5], [a, b, a * b + c * 0])], [0, 1], [[0.1, 0.9], [0.6, 0.4], [0.3, 0.7]])",
]


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("text", BINARY + IRREDUCIBLE)
def test_the_joint_distribution_is_kept(text, full):
    model = build(**CAUSES, x=text, x_1="a + 1")
    factorized = model.factorize(full=full)
    assert joint_law(factorized, model.names) == pytest.approx(joint_law(model, model.names))
    assert all(factorized.labels(name) == model.labels(name) for name in model)
    if text in BINARY:
        assert max(len(factorized.parents(name)) for name in factorized) <= 2
    assert model == build(**CAUSES, x=text, x_1="a + 1")


def test_rows_of_a_table_keep_their_order():
    model = build(u="Bernoulli(0.5)", a="Categorical({2: 0.3, 1: 0.7})", x="Table([a], [0, 1], [[1, 0], [0.2, 0.8]])")
    assert joint_law(model.factorize(full=True), model.names) == pytest.approx(joint_law(model, model.names))


def gaussian_moments(model, names):
    """The mean and covariance of a linear Gaussian model, in which a lognormal node stands for its logarithm."""
    size, rows = len(model) + 1, {}

    def row(form, place):
        match form:
            case core.Number(value):
                return value * np.eye(size)[0]
            case core.Ref(name) | core.Call("log", (core.Ref(name),)):
                return rows[name]
            case core.Call("add", terms):
                return sum(row(term, place) for term in terms)
            case core.Call("neg", (term,)):
                return -row(term, place)
            case core.Call("mul", (core.Number(weight), term) | (term, core.Number(weight))):
                return weight * row(term, place)
            case core.Draw(_, (mean, core.Number(sd))):
                return row(mean, place) + sd * np.eye(size)[place]

    for place, (name, form) in enumerate(model._definitions().nodes.items(), 1):
        rows[name] = row(form, place)
    matrix = np.array([rows[name] for name in names])
    return matrix[:, 0], matrix[:, 1:] @ matrix[:, 1:].T


def multivariate_normal(n, rank):
    loadings = np.random.default_rng(n).normal(size=(n, rank))
    model = bp.Model()
    model.add([f"x{i}" for i in range(n)], bp.MultivariateNormal(np.arange(n), loadings @ loadings.T))
    return model, loadings @ loadings.T


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize(("n", "rank"), [(1, 1), (7, 9), (7, 3)])
def test_a_multivariate_normal_becomes_conditionals(n, rank, full):
    model, covariance = multivariate_normal(n, rank)
    factorized = model.factorize(full=full)
    mean, found = gaussian_moments(factorized, model.names)
    np.testing.assert_allclose(mean, np.arange(n), atol=1e-10)
    np.testing.assert_allclose(found, covariance, atol=1e-10)
    assert max(len(factorized.parents(name)) for name in factorized) <= 2


def test_random_means_are_drawn_once():
    model = build(level="Normal(5, 2)")
    model.add(["x", "y"], "MultivariateNormal([level, Normal(level, 3)], [[1, 0.5], [0.5, 1]])")
    mean, covariance = gaussian_moments(model.factorize(), ["x", "y"])
    np.testing.assert_allclose(mean, [5, 5])
    np.testing.assert_allclose(covariance, [[5, 4.5], [4.5, 14]])


def test_a_gaussian_copula_of_lognormals_becomes_conditionals():
    model = bp.Model()
    model.add(["x", "y"], "GaussianCopula([LogNormal(1, 2), Normal(3, 4)], [[1, 0.5], [0.5, 1]])")
    model.add_scenario("seen", evidence={"x": 1})
    model.add_scenario("forced", do={"x": 1})
    factorized = model.factorize()
    mean, covariance = gaussian_moments(factorized, ["x", "y"])
    np.testing.assert_allclose(mean, [1, 3])
    np.testing.assert_allclose(covariance, [[4, 4], [4, 16]])
    assert list(factorized.scenarios) == ["seen"]


@pytest.mark.parametrize("full", [False, True])
def test_draws_that_are_repeated_or_never_made_stay_in_place(full):
    lists = {
        "claims": "Claims(Poisson(a), Gamma(d, a + b))",
        "paid": "sum(claims * Bernoulli(a * d / 8))",
    }
    model = build(**CAUSES, **lists, level="cdf(Normal(a + b, d), c)", total="sum(Claims(a, Gamma(d, a + b)))")
    factorized = model.factorize(full=full)
    assert [factorized.expression(name) for name in lists] == [model.expression(name) for name in lists]
    assert "cdf(Normal(" in "".join(map(factorized.expression, factorized))
    found, expected = (own.infer(query=["level", "total"]) for own in (factorized, model))
    for name in found:
        assert found[name].std() == pytest.approx(expected[name].std(), rel=2e-3)


def test_other_copulas_and_observations_are_kept():
    model = build(rate="Gamma(2, 1)")
    model.add(["x", "y"], "ClaytonCopula([Gamma(2, rate), Gamma(3, 1)], theta=2)")
    model.observe("counts", "Poisson(rate)", [1, 2])
    assert model.factorize() == model


@pytest.mark.parametrize("n", [5, 6, 12])
@pytest.mark.parametrize("text", ["Normal(0, 1)", "Normal({last}, 1)", "Gamma(2, 1) + x0 + {last}", "x0 * {last}"])
def test_a_sparse_model_gets_the_full_graph(n, text):
    model = build(x0="Normal(0, 1)", **{f"x{i}": text.format(last=f"x{i - 1}") for i in range(1, n)})
    full = model.factorize(full=True)
    assert len(full) == (n * n - 3 * n + 6) // 2
    assert [len(full.parents(name)) for name in full] == [0, 1] + [2] * (len(full) - 2)
    children = Counter(parent for name in full for parent in full.parents(name))
    assert all(children[name] == 1 for name in full if name not in model)


def test_a_long_sum_is_factorized_and_its_full_graph_is_refused():
    model = bp.Model()
    model.add("total", sum(model.add(f"x{i}", bp.Normal(0, 1)) for i in range(3000)))
    assert len(model.factorize()) == 3000 + 2999
    with pytest.raises(bp.ResourceLimitError, match="3,001 nodes"):
        model.factorize(full=True)


def clayton(n):
    model = bp.Model()
    model.add([f"x{i}" for i in range(n)], bp.ClaytonCopula([bp.Gamma(2, 1)] * n, theta=2))
    return model


@pytest.mark.parametrize("n", [5, 9])
@pytest.mark.parametrize("make", [lambda n: multivariate_normal(n, n)[0], clayton])
def test_the_region_graph_of_a_dense_model(make, n):
    graph = make(n).region_graph()
    assert Counter(region.level for region in graph) == {1: (n - 2) ** 2, 2: (n - 2) ** 2 + 1}
    assert len(graph.edges) == (n - 2) * (5 * n - 11) // 2
    assert all(set(graph.regions[a].variables) > set(graph.regions[b].variables) for a, b in graph.edges)
    counts = Counter()
    for region in graph:
        counts.update(dict.fromkeys(region.variables, region.counting_number))
    assert list(counts.values()) == [1] * ((n * n - 3 * n + 6) // 2)
    assert pickle.loads(pickle.dumps(graph)) == graph
    assert "primary          1  x0, x1, x2" in repr(graph)


@pytest.mark.parametrize("n", [5, 8])
def test_the_primary_regions_are_those_on_which_trc_runs(n):
    model = multivariate_normal(n, n)[0]
    model.add("total", " + ".join(model))
    (part,) = ddbp._parts(model._question(), Settings(), as_published=True)
    variables, names = part.grid.network.variables, {}
    for node in model:
        own = [index for index, variable in variables.items() if variable.node == node]
        # Cells give a mean with two parents a variable of its own, just before the node's.
        whole = own[-1:] if node == "total" else own[-2:]
        names |= {index: f"{node}_{place}" for place, index in enumerate(own, 1)} | dict.fromkeys(whole, node)
    running = {frozenset(map(names.get, variable.scope)) for variable in variables.values()}
    shown = {frozenset(region.variables) for region in model.region_graph() if region.kind == "primary"}
    assert {region for region in running if len(region) > 2} == shown


def test_small_models_have_one_region_and_large_tables_a_larger_one():
    assert [region.kind for region in multivariate_normal(4, 4)[0].region_graph()] == ["whole"]
    assert len(bp.Model().region_graph()) == 0
    graph = build(**CAUSES, x=IRREDUCIBLE[1]).region_graph()
    assert ("a", "b", "year", "x") in [region.variables for region in graph]
