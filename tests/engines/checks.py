"""The allowed errors of a result, against a reference distribution."""

import numpy as np

import pyddbp as bp

LEVELS = np.array([0.001, 0.005, 0.1, 0.5, 0.9, 0.995, 0.999])


def model_of(**nodes):
    model = bp.Model()
    for name, expression in nodes.items():
        model.add(name, expression)
    return model


def assert_chances(found, expected):
    """Probabilities are within the default rtol."""
    allowed = 1e-3 * np.minimum(1, 10 * np.maximum(np.minimum(expected, 1 - expected), 1e-4))
    assert (np.abs(found - expected) <= allowed).all()


def assert_matches(marginal, reference, rtol=1e-3):
    """The marginal claims rtol, and is within it of a frozen SciPy distribution."""
    assert marginal.error <= rtol
    quantiles, spread = reference.ppf(LEVELS), reference.ppf(0.75) - reference.ppf(0.25)
    allowed = rtol * np.maximum(np.abs(quantiles - reference.median()), spread)
    assert (np.abs(marginal.ppf(LEVELS) - quantiles) <= allowed).all()
    chances = reference.cdf(quantiles)
    assert (
        np.abs(marginal.cdf(quantiles) - chances) <= rtol * np.minimum(1, 10 * np.minimum(chances, 1 - chances)) + 1e-12
    ).all()
    mean, sd = reference.mean(), reference.std()
    if np.isfinite(mean):
        assert abs(marginal.mean() - mean) <= rtol * max(min(sd, abs(mean)), spread)
    else:
        assert not np.isfinite(marginal.mean())
    if np.isfinite(sd):
        assert abs(marginal.std() - sd) <= rtol * sd
    else:
        assert not np.isfinite(marginal.std())


def random_covariance(size, seed):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(size, size + 2)) + 0.6
    return loadings @ loadings.T / size


def dense_model(joint, size):
    model, names = bp.Model(), [f"x{k}" for k in range(size)]
    model.add(names, joint)
    model.add("total", " + ".join(names))
    return model
