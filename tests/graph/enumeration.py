"""Random tables, and their marginals by plain NumPy over the whole joint table."""

import numpy as np

from pyddbp._propagation.potentials import Dense, Sparse


def dense_values(table, sizes):
    if isinstance(table, Dense):
        return table.values
    values = np.zeros([sizes[v] for v in table.scope])
    np.add.at(values, tuple(table.index), table.values)
    return values


def enumerate_marginals(tables, sizes, wanted):
    variables = sorted({v for table in tables for v in table.scope})
    joint = np.ones([sizes[v] for v in variables])
    for table in tables:
        joint = np.einsum(joint, variables, dense_values(table, sizes), list(table.scope), variables)
    total = joint.sum()
    if total == 0:
        return -np.inf, []
    return np.log(total), [np.einsum(joint, variables, list(scope)) / total for scope in wanted]


def random_dense(generator, scope, sizes, zeros=0.0):
    shape = [sizes[v] for v in scope]
    return Dense(scope, np.asarray(generator.uniform(0.1, 1, shape) * (generator.random(shape) >= zeros)))


def random_sparse(generator, scope, sizes):
    """Three entries, which may coincide, for each combination of the parents."""
    rows = np.indices([*(sizes[v] for v in scope[:-1]), 3]).reshape(len(scope), -1)
    rows[-1] = generator.integers(sizes[scope[-1]], size=rows.shape[1])
    return Sparse(scope, rows.astype(np.int32), generator.uniform(0.1, 1, rows.shape[1]))


def sparse_set(tables):
    return {position for position, table in enumerate(tables) if isinstance(table, Sparse)}


def assert_matches(beliefs, tables, sizes, wanted, rtol=1e-10):
    log_z, marginals = enumerate_marginals(tables, sizes, wanted)
    np.testing.assert_allclose(beliefs.log_z, log_z, rtol=rtol, atol=rtol)
    for found, expected in zip(beliefs.marginals, marginals, strict=log_z > -np.inf):
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, rtol=rtol)


def binary_factorization(network):
    """Each variable's parents, folded in from the earliest, and the original variables' numbers."""
    factorized, originals = [], []
    for parents in network:
        waiting = sorted(originals[parent] for parent in parents)
        while len(waiting) > 2:
            factorized.append(tuple(waiting[:2]))
            waiting[:2] = [len(factorized) - 1]
        originals.append(len(factorized))
        factorized.append(tuple(waiting))
    return factorized, originals


def dense_chain(count):
    return [tuple(range(variable)) for variable in range(count)]
