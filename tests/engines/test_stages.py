"""A count whose parameter is a formula of several draws."""

import numpy as np
import pytest
from scipy import special

import pyddbp as bp
from pyddbp._engines import routes, stages
from pyddbp._engines.interface import Settings
from pyddbp._language.question import Question


def planned(count):
    model = bp.Model()
    for name in "pfg":
        model.add(name, "Beta(2, 2)")
    model.add("rate", "f * (1 - p) + (1 - g) * p")
    model.add("positive", count)
    return stages.plan(Question(model._definitions(), ("positive",)), "auto", Settings(0.003), ask=routes.answer)


def test_the_formula_stands_in_by_its_marginal():
    found = planned("Binomial(6, min(rate, 1))").run().marginals["positive"]
    x, shares = special.roots_sh_legendre(8)
    p, f, g = np.meshgrid(x, x, x, indexing="ij")
    weights = np.einsum("i,j,k->ijk", *[6 * x * (1 - x) * shares] * 3)
    rate, k = f * (1 - p) + (1 - g) * p, np.arange(7)[:, None, None, None]
    wanted = (special.comb(6, k) * rate**k * (1 - rate) ** (6 - k) * weights).sum(axis=(1, 2, 3))
    assert found.error <= 0.003
    assert found.pmf(np.arange(7)) == pytest.approx(wanted, rel=0.003)


def test_a_count_that_also_names_a_cause_of_the_formula_is_declined():
    assert planned("Poisson(rate + p)") is None
