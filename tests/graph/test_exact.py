"""Exact propagation against enumeration and closed forms."""

import _thread
import pickle
import signal
import threading
import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from graph.enumeration import assert_matches, random_dense, random_sparse, sparse_set
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from pyddbp._errors import ResourceLimitError
from pyddbp._propagation.exact import JunctionTree
from pyddbp._propagation.potentials import Dense, Sparse
from pyddbp._propagation.threads import Workers


def plan(tables, sizes):
    return JunctionTree([table.scope for table in tables], sizes, sparse_set(tables))


def solve(tables, sizes, wanted, **options):
    return plan(tables, sizes).propagate(tables, sizes, wanted, **options)


def part_of(generator, tables):
    scope = tables[generator.integers(len(tables))].scope
    return tuple(generator.permutation(scope)[: generator.integers(len(scope) + 1)].astype(int).tolist())


@settings(max_examples=250, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([(1, 2, 3, 4), (2, 5, 9, 17), (1, 2, 3, 40, 600)]))
def test_random_graphs_match_enumeration(seed, choices):
    generator = np.random.default_rng(seed)
    sizes = generator.choice(choices, 9).tolist()
    sizes = sizes[: np.searchsorted(np.cumprod(sizes, dtype=float), 100_000)]
    tables = []
    for _ in range(generator.integers(1, 10)):
        scope = tuple(generator.permutation(len(sizes))[: generator.integers(5)].tolist())
        is_sparse = scope and generator.random() < 0.3 and len(sparse_set(tables)) < 3
        tables.append(
            random_sparse(generator, scope, sizes) if is_sparse else random_dense(generator, scope, sizes, 0.1)
        )
    wanted = [part_of(generator, tables) for _ in range(generator.integers(6))]
    extra = [random_dense(generator, part_of(generator, tables), sizes) for _ in range(generator.integers(8))]
    # The plan is made for other sizes, and half of the time without knowing which tables are sparse.
    typical = generator.choice(choices, len(sizes)).tolist()
    tree = JunctionTree([table.scope for table in tables], typical, sparse_set(tables) if seed % 2 else ())
    assert_matches(tree.propagate(tables, sizes, wanted, extra=extra), tables + extra, sizes, wanted)


def test_one_tree_serves_changing_requests_and_pickles():
    generator = np.random.default_rng(0)
    scopes = [(0,), (0, 1), (0, 2), (1, 2, 3)]
    tree = JunctionTree(scopes, [8] * 4)
    for sizes, wanted in [([3, 4, 5, 6], [(3,)]), ([9, 2, 1, 7], [(3,)]), ([9, 2, 1, 7], [(2, 1), (0,)])]:
        tables = [random_dense(generator, scope, sizes) for scope in scopes]
        before = [table.values.copy() for table in tables]
        assert_matches(tree.propagate(tables, sizes, wanted), tables, sizes, wanted)
        assert all(np.array_equal(table.values, old) for table, old in zip(tables, before, strict=True))
        tree = pickle.loads(pickle.dumps(tree))


def test_no_tables():
    assert solve([], [], []).log_z == 0


def test_strided_and_read_only_tables():
    sizes = [3, 4]
    tables = [Dense((0, 1), np.arange(12.0).reshape(4, 3).T), Dense((1, 0), np.broadcast_to([1, 2, 3], (4, 3)))]
    assert_matches(solve(tables, sizes, [(0, 1)]), tables, sizes, [(0, 1)])


@pytest.mark.parametrize(
    "table",
    [
        Dense((0,), np.array([0.0, 1.0])),
        Dense((), np.array(0.0)),
        Sparse((0,), np.empty((1, 0), np.int32), np.empty(0)),
    ],
)
def test_zero_product(table):
    assert solve([Dense((0,), np.array([1.0, 0.0])), table], [2], [(0,)]).log_z == -np.inf


def test_nan_is_not_hidden():
    assert np.isnan(solve([Dense((0,), np.array([1.0, np.nan]))], [2], [(0,)]).log_z)


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        (Dense((0,), np.ones(3)), "shape"),
        (Sparse((0,), np.array([[2]], np.int32), np.ones(1)), "outside"),
        (Sparse((0,), np.array([[-1]], np.int32), np.ones(1)), "outside"),
        (Sparse((0,), np.array([[0, 1]], np.int32), np.ones(1)), "column"),
    ],
)
def test_malformed_tables_are_refused(table, complaint):
    with pytest.raises(ValueError, match=complaint):
        solve([table], [2], [(0,)])


def test_long_chain():
    n, step = 20_000, np.array([[0.9999, 0.0001], [0.0002, 0.9998]])
    tables = [Dense((0,), np.array([1.0, 0.0]))] + [Dense((v - 1, v), step / 10) for v in range(1, n)]
    beliefs = pickle.loads(pickle.dumps(plan(tables, [2] * n))).propagate(tables, [2] * n, [(5000,), (n - 1,)])
    assert beliefs.log_z == pytest.approx((n - 1) * np.log(0.1), rel=1e-12)
    for marginal, steps in zip(beliefs.marginals, [5000, n - 1], strict=True):
        np.testing.assert_allclose(marginal, np.linalg.matrix_power(step, steps)[0], rtol=1e-10)


def test_hub_whose_children_first_rule_out_the_answer():
    n, link = 4001, np.array([[0.9, 0.1], [0.1, 0.9]])
    tables = [Dense((0, v), link) for v in range(1, n + 2)]
    extra = [Dense((v,), np.eye(2)[int(v > n // 2)]) for v in range(1, n + 1)]
    beliefs = solve(tables, [2] * (n + 2), [(0,), (n + 1,)], extra=extra)
    np.testing.assert_allclose(beliefs.marginals, [[0.1, 0.9], [0.18, 0.82]], rtol=1e-9)
    assert beliefs.log_z == pytest.approx(n // 2 * np.log(0.09), rel=1e-12)


@pytest.mark.parametrize("count", [2, 5, 300])
@pytest.mark.parametrize("level", [-100, 0, 250])
def test_tables_that_span_the_range_of_a_double(count, level):
    generator = np.random.default_rng(count)
    logs = np.log(10) * (level + generator.uniform(-200, 50, (count, 30, 40)))
    beliefs = solve([Dense((0, 1), np.exp(log)) for log in logs], [30, 40], [(0,)])
    log_z = logsumexp(logs.sum(axis=0))
    assert beliefs.log_z == pytest.approx(log_z, rel=1e-12)
    expected = np.exp(logsumexp(logs.sum(axis=0), axis=1) - log_z)
    np.testing.assert_allclose(beliefs.marginals[0], expected, rtol=1e-8, atol=1e-300)


def test_evidence_in_the_far_tail_passes_along_a_chain():
    tables = [Dense((0,), np.array([1, 1e-250, 0]))] + [Dense((v, v + 1), np.eye(3)) for v in range(9)]
    beliefs = solve(tables, [3] * 10, [(0,), (9,)], extra=[Dense((9,), np.array([1e-280, 1e-10, 1]))])
    np.testing.assert_allclose(beliefs.marginals, [[1e-20, 1, 0]] * 2, rtol=1e-12)
    assert beliefs.log_z == pytest.approx(np.log(1e-260))


def test_a_clique_of_many_single_cell_variables():
    sizes = [1] * 80 + [3]
    tables = [Dense(pair, np.ones([sizes[v] for v in pair])) for pair in combinations(range(81), 2)]
    beliefs = solve(tables, sizes, [(80, 3)])
    assert beliefs.log_z == pytest.approx(np.log(3))
    np.testing.assert_allclose(beliefs.marginals[0], np.full((3, 1), 1 / 3))


def assert_same_bits_on_threads(tables, sizes, wanted):
    alone = solve(tables, sizes, wanted)
    assert_matches(alone, tables, sizes, wanted)
    for threads in (2, 5):
        shared = solve(tables, sizes, wanted, threads=threads)
        assert shared.log_z == alone.log_z
        assert all(map(np.array_equal, shared.marginals, alone.marginals))


@pytest.mark.parametrize("make", [random_dense, random_sparse])
def test_large_steps_give_the_same_bits_on_any_number_of_threads(make):
    generator = np.random.default_rng(1)
    sizes = [300, 70, 61, 4]
    tables = [random_dense(generator, scope, sizes) for scope in [(0, 1), (2, 0), (0, 3)]]
    tables.append(make(generator, (1, 2, 3), sizes))
    assert_same_bits_on_threads(tables, sizes, [(0,), (1,), (3, 2)])


@pytest.mark.parametrize("large", [(0, 1, 3), (3, 1, 0), (1, 3, 2)])
def test_threads_share_a_sparse_step_whose_output_is_too_large_to_copy(large, monkeypatch):
    generator = np.random.default_rng(2)
    sizes, counts, spread = [37, 41, 5, 1000], [], Workers._spread
    monkeypatch.setattr(
        Workers, "_spread", lambda workers, run, tasks: (counts.append(tasks), spread(workers, run, tasks))
    )
    tables = [random_dense(generator, scope, sizes) for scope in [(0, 1, 3), (1, 2, 3)]]
    tables.append(random_sparse(generator, (0, 1, 2), sizes))
    assert_same_bits_on_threads(tables, sizes, [large, (2,), (0,)])
    assert max(counts) == 8


def sum_tree(leaves):
    """Scopes of a balanced sum of leaves that all depend on variable 0."""
    scopes = [(0,)] + [(0, leaf) for leaf in range(1, leaves + 1)]
    waiting = list(range(1, leaves + 1))
    while len(waiting) > 1:
        scopes.append((waiting.pop(0), waiting.pop(0), len(scopes)))
        waiting.append(len(scopes) - 1)
    return scopes


@pytest.mark.parametrize("scopes", [sum_tree(12), [(0,), (1,), (0, 1, 2), (0, 1, 3), (2, 3, 4)]])
def test_sparse_tables_are_never_expanded(scopes):
    sparse = {position for position, scope in enumerate(scopes) if len(scope) == 3}
    tree = JunctionTree(scopes, [32] * len(scopes), sparse)
    assert tree.cost([1024] * len(scopes)).memory < 8 * 1024**3 / 4


@pytest.mark.parametrize("scopes", [sum_tree(6), [(0, 1, 2), (0, 1, 3), (2, 3, 4)], list(combinations(range(4), 2))])
def test_cost_is_honest_about_memory(scopes):
    generator = np.random.default_rng(2)
    sizes = [90] * 12
    tracemalloc.start()
    tables = [(random_sparse if len(scope) == 3 else random_dense)(generator, scope, sizes) for scope in scopes]
    tracemalloc.reset_peak()
    solve(tables, sizes, [scope[-1:] for scope in scopes])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The kernel's working memory, up to 64 MiB, is in the cost but hidden from tracemalloc.
    assert peak <= plan(tables, sizes).cost(sizes).memory <= 2 * peak + 2**26


def test_a_hopeless_graph_has_infinite_cost():
    side = 70
    scopes = [(v, v + step) for v in range(side * side - side) for step in (1, side - 1, side)]
    tree = JunctionTree(scopes, [4] * side * side)
    cost = tree.cost([4] * side * side)
    assert cost.memory == cost.operations == np.inf
    assert len(cost.widest) > 32
    with pytest.raises(ResourceLimitError):
        tree.propagate([], [4] * side * side, [])


def test_messages_too_large_to_index_are_refused():
    sizes = [50_000] * 3
    tables = [Sparse(pair, np.zeros((2, 1), np.int32), np.ones(1)) for pair in combinations(range(3), 2)]
    with pytest.raises(ResourceLimitError):
        JunctionTree([table.scope for table in tables], sizes).propagate(tables, sizes, [(0,)])


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_stops_a_long_step(threads, request):
    # A shell's background jobs start with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    sizes, values = [2500] * 3, np.ones((2500, 2500))
    tables = [Dense(pair, values) for pair in combinations(range(3), 2)]
    tree = plan(tables, sizes)
    timer = threading.Timer(0.3, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        tree.propagate(tables, sizes, [], threads=threads)
    timer.join()
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("pyddbp")]
