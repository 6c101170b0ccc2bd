"""The TRC region graph against the counts in chapter 5 and Appendix C of the thesis."""

from collections import Counter

import numpy as np
import pytest
from graph.enumeration import binary_factorization, dense_chain
from hypothesis import given, settings
from hypothesis import strategies as st

from pyddbp._graph.triplets import triplet_graph


def counting_numbers(graph):
    counts = Counter(variable for region in graph.regions.scopes for variable in region)
    for intersection in graph.intersections:
        for variable in intersection.variables:
            counts[variable] += 1 - len(intersection.parents)
    return counts


@pytest.mark.parametrize("n", range(5, 31))
def test_the_counts_of_a_full_bfg(n):
    network, originals = binary_factorization(dense_chain(n))
    graph = triplet_graph(network, originals)
    intermediates = (n - 2) * (n - 3) // 2
    assert len(network) == (n * n - 3 * n + 6) // 2
    assert Counter(graph.kinds) == {"primary": n - 2 + intermediates, "interaction": intermediates}
    assert [len(region) for region in graph.regions.scopes] == [3] * (n - 2) ** 2
    assert len(graph.intersections) == (n - 2) ** 2 + 1
    assert Counter(i.kind for i in graph.intersections) == {"root": 1, "cognate": n - 2, "hybrid": 2 * intermediates}
    assert {(i.kind, len(i.variables)) for i in graph.intersections} == {("root", 2), ("cognate", 1), ("hybrid", 2)}
    assert sum(len(i.parents) for i in graph.intersections) == (n - 2) * (5 * n - 11) // 2
    assert counting_numbers(graph) == dict.fromkeys(range(len(network)), 1)


def test_kappa5_is_equation_5_5():
    names = ["X1", "X2", "X3", "E1", "X4", "E2", "E3", "X5"]
    graph = triplet_graph(*binary_factorization(dense_chain(5)))

    def spell(variables):
        return "".join(sorted(names[variable] for variable in variables))

    # The thesis allows the first two interaction triplets to take X1 and X2 either way round.
    assert sorted(map(spell, graph.regions.scopes)) == sorted(
        ["X1X2X3", "E1X1X2", "E2X1X2", "E1X3X4", "E2E3X3", "E3X4X5", "E3X3X4", "E1X1X3", "E2X2X3"]
    )
    assert sorted((spell(i.variables), 1 - len(i.parents)) for i in graph.intersections) == sorted(
        [("X1X2", -2), *((name, -1) for name in ["X3", "X3", "X4", "E1X1", "E2X2", "E1X3", "E2X3", "E3X3", "E3X4"])]
    )


@pytest.mark.parametrize("n", range(1, 5))
def test_four_variables_or_fewer_get_one_region(n):
    network, originals = binary_factorization(dense_chain(n))
    graph = triplet_graph(network, originals)
    assert graph.regions.scopes == [tuple(range(len(network)))]
    assert not graph.intersections


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(5, 25), st.booleans())
def test_any_network_has_every_family_in_a_region_and_every_variable_counted_once(seed, n, factorized):
    generator = np.random.default_rng(seed)
    network = [tuple(sorted(generator.permutation(v)[: generator.integers(5)].tolist())) for v in range(n)]
    network, originals = binary_factorization(network) if factorized else (network, range(n))
    graph = triplet_graph(network, originals)
    assert counting_numbers(graph) == dict.fromkeys(range(len(network)), 1)
    for child, parents in enumerate(network):
        assert any(region >= {child, *parents} for region in graph.regions.sets)
    for intersection in graph.intersections:
        assert all(graph.regions.sets[parent].issuperset(intersection.variables) for parent in intersection.parents)
