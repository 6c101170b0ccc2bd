"""Build small models from text, and compare sampled marginals with exact distributions."""

import numpy as np

import pyddbp as bp
from pyddbp._engines.interface import Settings
from pyddbp._engines.sampler.engine import sample_answer

RTOL = 0.05


def model_of(nodes):
    model = bp.Model()
    for name, expression in nodes.items():
        model.add(name, expression)
    return model


def sampled(model, query, evidence=None, rtol=RTOL, **settings):
    model = model if isinstance(model, bp.Model) else model_of(model)
    return sample_answer(model._question(evidence, query), Settings(rtol, **settings))


def assert_matches(marginal, exact, rtol=RTOL):
    """The marginal claims rtol, and its mean, standard deviation and quantiles are within it."""
    assert marginal.error <= rtol
    levels = np.array([0.001, 0.05, 0.5, 0.95, 0.999])
    spread, quantiles = exact.ppf(0.75) - exact.ppf(0.25), exact.ppf(levels)
    assert abs(marginal.mean() - exact.mean()) <= rtol * max(min(exact.std(), abs(exact.mean())), spread)
    assert abs(marginal.std() - exact.std()) <= rtol * exact.std()
    assert (
        np.abs(marginal.ppf(levels) - quantiles) <= rtol * np.maximum(np.abs(quantiles - quantiles[2]), spread)
    ).all()
