"""The likelihoods and tails of random laws, against plain NumPy draws and against each other."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import expit

import pyddbp as bp
from pyddbp._language.evaluation import evaluate
from pyddbp._program.laws import as_law, refuse_draws
from pyddbp._program.likelihood import ABOVE, BELOW, likelihood, log_beyond
from pyddbp._program.tails import domain_of

RANDOM, SIZE = np.random.default_rng(0), 20_000
DRAWS = {
    "Normal(0.5, 1)": RANDOM.normal(0.5, 1, SIZE),
    "Gamma(2, 0.5)": RANDOM.gamma(2, 0.5, SIZE),
    "Poisson(1.5)": RANDOM.poisson(1.5, SIZE) * 1.0,
}
IS_OTHER = RANDOM.random(SIZE) < 0.25
OPERATIONS = {
    "0.7 - {}": lambda x: 0.7 - x,
    "{} * 0.3": lambda x: x * 0.3,
    "{} / -2": lambda x: x / -2,
    "exp({})": np.exp,
    "expit({})": expit,
    "0.5 ** {}": lambda x: 0.5**x,
    "abs({})": np.abs,
    "abs({}) ** 1.5": lambda x: np.abs(x) ** 1.5,
    "sqrt(max({}, 0))": lambda x: np.sqrt(np.maximum(x, 0)),
    "log(abs({}) + 0.5)": lambda x: np.log(np.abs(x) + 0.5),
    "-2 / (abs({}) + 1)": lambda x: -2 / (np.abs(x) + 1),
    "min({}, 1.25)": lambda x: np.minimum(x, 1.25),
    "floor({})": np.floor,
    "Mixture([0.25, 0.75], [0.4, {}])": lambda x: np.where(IS_OTHER, 0.4, x),
}


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.sampled_from(list(DRAWS)), st.lists(st.sampled_from(list(OPERATIONS)), max_size=3, unique=True))
@np.errstate(all="ignore")
def test_a_law_agrees_with_its_draws(text, operations):
    # Undoing a curve that levels off loses more digits than a count may be off by.
    assume("Poisson" not in text or {"expit({})", "0.5 ** {}"}.isdisjoint(operations))
    draws = DRAWS[text]
    for operation in operations:
        text, draws = operation.format(f"({text})"), OPERATIONS[operation](draws)
    model = bp.Model()
    model.add("y", text)
    law = as_law(model._definitions().nodes["y"], refuse_draws, lambda form: domain_of(form, {}))

    def read(form):
        return np.float64(evaluate(form, float))

    def below(x, closed=True):
        return np.exp(log_beyond(law, x, BELOW, closed, read))

    x = np.append(np.quantile(draws, [0.11, 0.5, 0.83], method="lower"), [-7.3, 0.0])
    slack = 1e-9 * np.abs(x)
    assert below(x) == pytest.approx([np.mean(draws <= place) for place in x + slack], abs=0.015)
    assert below(x) + np.exp(log_beyond(law, x, ABOVE, False, read)) == pytest.approx(1)
    found = likelihood(law, x, read)
    masses, densities = (np.broadcast_to(np.exp(part), x.shape) for part in found[:2])
    assert masses == pytest.approx(below(x) - below(x, False), abs=1e-9)
    is_smooth, step = (masses == 0) & (x != 0), 1e-7 * np.abs(x)
    slopes = (below(x + step) - below(x - step)) / (2 * step)
    assert densities[is_smooth] == pytest.approx(slopes[is_smooth], rel=1e-3, abs=1e-5)
