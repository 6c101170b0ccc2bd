"""Made-up tables of events, policies and loans, of any length."""

from __future__ import annotations

import numpy as np

import pyddbp as bp


def event_table(size: int) -> bp.Model:
    rng, model = np.random.default_rng(0), bp.Model()
    damage = bp.Beta(rng.uniform(0.5, 4, size), rng.uniform(5, 60, size))
    event = bp.Mixture(rng.dirichlet(np.ones(size)), rng.lognormal(3.5, 1.5, size) * damage)
    model.add("total", bp.Compound(bp.Poisson(mean=2), event))
    return model


def lives(size: int) -> bp.Model:
    rng, model = np.random.default_rng(0), bp.Model()
    model.add("total", bp.sum(rng.lognormal(11, 1, size).round(2) * bp.Bernoulli(rng.uniform(0.001, 0.02, size))))
    return model


def policies(size: int) -> bp.Model:
    rng, model = np.random.default_rng(0), bp.Model()
    model.add("total", bp.sum(bp.Bernoulli(rng.uniform(0.01, 0.08, size)) * bp.Gamma(2, rng.lognormal(2, 0.8, size))))
    return model


def loans(size: int) -> bp.Model:
    """No two loans are alike, so that none can be merged."""
    rng, model, normal = np.random.default_rng(0), bp.Model(), bp.Normal(0, 1)
    economy = model.add("economy", normal)
    threshold = (bp.ppf(normal, rng.uniform(0.001, 0.05, size)) - 0.2**0.5 * economy) / 0.8**0.5
    model.add("total", bp.sum(rng.lognormal(10, 1, size).round(2) * bp.Bernoulli(bp.cdf(normal, threshold))))
    return model
