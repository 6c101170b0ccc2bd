"""Loopy propagation against the thesis, enumeration and a plain NumPy version."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from graph.enumeration import (
    assert_matches,
    binary_factorization,
    dense_chain,
    dense_values,
    enumerate_marginals,
    random_dense,
    random_sparse,
    sparse_set,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from pyddbp._graph.triplets import triplet_graph
from pyddbp._propagation.exact import JunctionTree
from pyddbp._propagation.loopy import JoinGraph
from pyddbp._propagation.potentials import Dense
from pyddbp._propagation.settling import MAX_SWEEPS
from pyddbp._propagation.sweeps import Sweeps

# The first state's probabilities in Appendix D, for X1, X2, X3, E1, E2, X4, E3 and X5.
KAPPA5 = {
    (0,): 0.3,
    (0, 1): [0.2, 0.6],
    (0, 1, 2): [[0.4, 0.7], [0.5, 0.1]],
    (0, 1, 3): [[0.5, 0.4], [0.1, 0.3]],
    (0, 1, 4): [[0.2, 0.3], [0.4, 0.5]],
    (2, 3, 5): [[0.1, 0.2], [0.7, 0.4]],
    (2, 4, 6): [[0.3, 0.2], [0.5, 0.9]],
    (6, 5, 7): [[0.8, 0.4], [0.4, 0.7]],
}


def plan(tables, sizes, region_size=0):
    return JoinGraph([table.scope for table in tables], sizes, sparse_set(tables), region_size)


def singles(sizes):
    return [(variable,) for variable in range(len(sizes))]


def kappa5_marginals(region_size):
    tables = [Dense(scope, np.stack([no, 1 - np.array(no)], axis=-1)) for scope, no in KAPPA5.items()]
    beliefs = plan(tables, [2] * 8, region_size).propagate(tables, [2] * 8, [(5,), (6,), (7,)])
    assert beliefs.log_z == pytest.approx(0, abs=1e-12)
    return np.array(beliefs.marginals)[:, 0]


def bfg_with_evidence(n, size, seed=0, concentration=1.0):
    generator = np.random.default_rng(seed)
    network, originals = binary_factorization(dense_chain(n))
    sizes = [size] * len(network)
    tables = [
        Dense((*p, v), generator.dirichlet([concentration] * size, [size] * len(p))) for v, p in enumerate(network)
    ]
    return tables + [random_dense(generator, (v,), sizes) for v in originals[-3:]], sizes, network, originals


def test_table_5_1():
    np.testing.assert_allclose(kappa5_marginals(0), [0.34625, 0.52647, 0.56579], atol=1e-4)


def test_unpruned_triplets_restore_the_dependence_between_the_last_parents():
    assert kappa5_marginals(8)[-1] == pytest.approx(0.59201832, abs=2e-4)


def test_large_regions_are_exact():
    np.testing.assert_allclose(kappa5_marginals(32), [0.34616, 0.5188, 0.59201832], atol=1e-12)


@pytest.mark.parametrize("n", [5, 6, 9])
def test_collapsing_the_interaction_triplets_keeps_the_fixed_point(n):
    tables, sizes, network, originals = bfg_with_evidence(n, 3)
    wanted = [table.scope for table in tables]
    graph = triplet_graph(network, originals)
    explicit = Sweeps(graph.regions, graph.edges).run(tables, sizes, wanted, tolerance=1e-13)
    collapsed = plan(tables, sizes).propagate(tables, sizes, wanted, tolerance=1e-13)
    assert collapsed.log_z == pytest.approx(explicit.log_z, abs=1e-10)
    for left, right in zip(collapsed.marginals, explicit.marginals, strict=True):
        np.testing.assert_allclose(left, right, atol=1e-10)


def plain_belief_propagation(tables, sizes):
    """Flooding on the factor graph, and the Bethe free energy from the beliefs' entropies."""
    values = [dense_values(table, sizes) for table in tables]
    sent = {(t, v): np.ones(sizes[v]) for t, table in enumerate(tables) for v in table.scope}

    def gathered(v, without=None):
        product = np.prod([np.ones(sizes[v])] + [m for (t, u), m in sent.items() if u == v and t != without], axis=0)
        return product / product.sum()

    def belief(t, onto, without=None):
        others = [part for v in tables[t].scope if v != without for part in (gathered(v, t), [v])]
        product = np.einsum(values[t], list(tables[t].scope), *others, list(onto))
        return product / product.sum()

    for _ in range(80):
        sent = {(t, v): belief(t, [v], without=v) for t, v in sent}
    log_z = 0.0
    for t, table in enumerate(tables):
        joint = belief(t, table.scope)
        log_z += np.sum(joint[joint > 0] * np.log(values[t][joint > 0] / joint[joint > 0]))
    marginals = [gathered(v) for v in range(len(sizes))]
    for v, marginal in enumerate(marginals):
        log_z += (sum(u == v for _, u in sent) - 1) * np.sum(marginal[marginal > 0] * np.log(marginal[marginal > 0]))
    return log_z, marginals


@pytest.mark.parametrize("make", [random_dense, random_sparse])
def test_tables_that_share_single_variables_give_the_bethe_approximation(make):
    generator = np.random.default_rng(3)
    sizes = [3, 4, 5, 2, 6, 3, 4]
    tables = [make(generator, scope, sizes) for scope in [(0, 1, 2), (0, 3, 4), (2, 4, 5), (1, 5, 6), (3, 6)]]
    beliefs = plan(tables, sizes).propagate(tables, sizes, singles(sizes), tolerance=1e-13)
    log_z, marginals = plain_belief_propagation(tables, sizes)
    assert beliefs.log_z == pytest.approx(log_z, abs=1e-9)
    np.testing.assert_allclose(np.concatenate(beliefs.marginals), np.concatenate(marginals), atol=1e-9)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([0, 4, 20, 100, 10**6]))
def test_random_graphs_settle_on_consistent_beliefs(seed, region_size):
    generator = np.random.default_rng(seed)
    sizes = generator.integers(1, 5, generator.integers(1, 10)).tolist()
    scopes = [(*generator.permutation(v)[: generator.integers(4)].tolist(), v) for v in range(len(sizes))]
    tables = [random_dense(generator, scope, sizes) for scope in [*scopes, ()]]
    extra = [random_dense(generator, scopes[-1][::-1], sizes)]
    graph = pickle.loads(pickle.dumps(plan(tables, sizes, region_size)))
    wanted = [*singles(sizes), *scopes, ()]
    beliefs = graph.propagate(tables, sizes, wanted, extra=extra, tolerance=1e-11)
    assert beliefs.discrepancy <= 1e-11
    assert 0 < graph.cost(sizes).memory < 1e7
    assert graph.exact or (len(sizes) > 4 and region_size < 10**6)
    if graph.exact:
        assert_matches(beliefs, tables + extra, sizes, wanted)
    assert beliefs.log_z == pytest.approx(enumerate_marginals(tables + extra, sizes, [])[0], abs=0.2)
    for scope, joint in zip(scopes, beliefs.marginals[len(sizes) : -1], strict=True):
        for v in scope:
            np.testing.assert_allclose(np.einsum(joint, scope, [v]), beliefs.marginals[v], atol=1e-9)


def test_a_join_tree_is_found_whatever_the_order():
    assert JoinGraph([(0, 1, 3), (1, 2, 4), (0, 1, 2, 5)], [2] * 6).exact


def test_the_error_falls_as_regions_grow():
    errors = np.zeros(3)
    for seed in range(5):
        tables, sizes, *_ = bfg_with_evidence(10, 2, seed, concentration=0.4)
        exact = JunctionTree([table.scope for table in tables], sizes).propagate(tables, sizes, singles(sizes))
        for place, region_size in enumerate([0, 16, 128]):
            beliefs = plan(tables, sizes, region_size).propagate(tables, sizes, singles(sizes))
            errors[place] += np.abs(np.subtract(beliefs.marginals, exact.marginals)).mean()
    assert errors[0] > errors[1] > errors[2] > 0


def test_damping_settles_a_frustrated_graph():
    # Undamped, the messages among these mutually repelling variables swing for ever.
    tables = [Dense(pair, np.array([[1.0, 9.0], [9.0, 1.0]])) for pair in combinations(range(7), 2)]
    extra = [Dense((v,), np.array([1.0, 1.1 + v / 10])) for v in range(7)]
    beliefs = plan(tables, [2] * 7).propagate(tables, [2] * 7, singles([2] * 7), extra=extra)
    assert beliefs.discrepancy <= 1e-7
    assert beliefs.sweeps < MAX_SWEEPS


@pytest.mark.parametrize("region_size", [0, 81])
def test_a_warm_start_carries_over_to_split_cells(region_size):
    tables, sizes, *_ = bfg_with_evidence(8, 3, concentration=0.3)
    graph = plan(tables, sizes, region_size)
    cold = graph.propagate(tables, sizes, [(0,)])
    old_cell = np.array([0, 1, 1, 2])
    split = [Dense(t.scope, t.values[np.ix_(*[old_cell] * len(t.scope))]) for t in tables]
    for table in split[: len(sizes)]:
        table.values[..., 1:3] /= 2
    carry = dict.fromkeys(range(len(sizes)), old_cell)
    warm = graph.propagate(split, [4] * len(sizes), [(0,)], start=cold.messages, carry=carry)
    assert warm.sweeps == 1 < cold.sweeps
    np.testing.assert_allclose(np.bincount(old_cell, warm.marginals[0]), cold.marginals[0], atol=1e-6)
    # Messages of the wrong size, with nothing to carry them, are passed over.
    assert graph.propagate(split, [4] * len(sizes), [(0,)], start=cold.messages).log_z == pytest.approx(cold.log_z)


def test_zeros_in_a_start_do_not_stick():
    tables, sizes, *_ = bfg_with_evidence(6, 2)
    graph, wanted = plan(tables, sizes), singles(sizes)
    certain = graph.propagate(tables, sizes, wanted, extra=[Dense((9, 10), np.eye(2)[:, :1] * [1, 0])])
    assert any((message == 0).any() for message in certain.messages.values())
    resumed = graph.propagate(tables, sizes, wanted, start=certain.messages)
    np.testing.assert_allclose(resumed.marginals, graph.propagate(tables, sizes, wanted).marginals, atol=1e-6)


def test_impossible_evidence():
    tables, sizes, *_ = bfg_with_evidence(6, 2)
    extra = [Dense((0,), np.array([1.0, 0.0])), Dense((0, 1), np.array([[0.0, 0.0], [1.0, 1.0]]))]
    assert plan(tables, sizes).propagate(tables, sizes, [(3,)], extra=extra).log_z == -np.inf


def test_a_hundred_dense_variables_need_one_sweep_without_evidence():
    tables, sizes, *_ = bfg_with_evidence(100, 2)
    tables = tables[: len(sizes)]
    beliefs = plan(tables, sizes).propagate(tables, sizes, singles(sizes))
    assert beliefs.sweeps == 1
    left, right, child = tables[-1].scope
    expected = np.einsum("a,b,abc", beliefs.marginals[left], beliefs.marginals[right], tables[-1].values)
    np.testing.assert_allclose(beliefs.marginals[child], expected, rtol=1e-12)
