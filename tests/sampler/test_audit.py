"""The audit passes right answers and rejects wrong ones."""

import math

import numpy as np
import pytest
from sampler.sampling import model_of
from scipy import stats

from pyddbp._engines.interface import Settings
from pyddbp._engines.sampler.engine import audit
from pyddbp._results.build import from_cells, from_labels


def marginal_of(exact, **options):
    edges = exact.ppf(stats.norm.cdf(np.linspace(-6, 6, 200)))
    return from_cells(edges, np.diff(exact.cdf(edges)), beyond=(exact.cdf(edges[0]), exact.sf(edges[-1])), **options)


def audited(nodes, marginal, rtol):
    return audit(model_of(nodes)._question(None, "x"), {"x": marginal}, Settings(rtol))


SUM = {"a, b": "MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])", "x": "a + b"}


def test_a_right_answer_passes_on_few_draws():
    found = audited(SUM, marginal_of(stats.norm(0, 3**0.5)), 0.03)
    assert found.errors["x"] <= 0.03
    assert found.draws <= 2**16


def test_lost_dependence_is_rejected_at_once():
    found = audited(SUM, marginal_of(stats.norm(0, 2**0.5)), 1e-4)
    assert found.errors["x"] >= 1 - (2 / 3) ** 0.5
    assert found.draws <= 2**14


def test_a_small_shift_is_measured():
    assert 0.02 / 1.349 <= audited(SUM, marginal_of(stats.norm(0.02 * 3**0.5, 3**0.5)), 0.03).errors["x"] <= 0.03


def test_a_missed_divergence_is_rejected():
    assert audited({"x": "Pareto(1.5, 1)"}, marginal_of(stats.lognorm(1)), 0.05).errors["x"] == math.inf


@pytest.mark.parametrize(("claimed", "passes"), [(0.3, True), (0.33, False)])
def test_labels(claimed, passes):
    found = audited({"x": "Categorical(a=0.3, b=0.7)"}, from_labels(("a", "b"), [claimed, 1 - claimed]), 0.01)
    assert (found.errors["x"] <= 0.01) == passes
