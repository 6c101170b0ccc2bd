"""Draws of lists, against identities that hold draw by draw and against closed forms."""

import numpy as np
import pytest

import pyddbp as bp


def model_of(**nodes):
    model = bp.Model()
    for name, expression in nodes.items():
        model.add(name, expression)
    return model


def assert_mean(values, mean):
    assert abs(values.mean() - mean) < 4.5 * values.std() / len(values) ** 0.5


def test_totals_see_the_same_claims():
    draws = model_of(
        claims="Claims(Poisson(3), Gamma(2, 50))",
        paid="claims * Bernoulli(0.8)",
        gross="sum(claims)",
        below="sum(min(claims, 100))",
        above="sum(layer(claims, attach=100))",
        worst="max(claims)",
        number="sum(claims > 0)",
        settled="sum(paid)",
        refused="sum(claims - paid)",
        shares="sum(claims / sum(claims))",
    ).sample(20_000, 1)
    assert "claims" not in draws
    np.testing.assert_allclose(draws["below"] + draws["above"], draws["gross"])
    np.testing.assert_allclose(draws["settled"] + draws["refused"], draws["gross"])
    np.testing.assert_allclose(draws["shares"], draws["number"] > 0)
    assert np.array_equal(draws["worst"] > 100, draws["above"] > 0)
    assert np.array_equal(draws["worst"] == draws["gross"], draws["number"] < 2)
    assert_mean(draws["gross"], 300)
    assert_mean(draws["settled"], 240)


def test_each_row_of_a_table_has_its_own_numbers_and_draws():
    size, chance = np.array([1.0, 10.0, 100.0]), np.array([0.5, 0.2, 0.1])
    model = model_of(p="Uniform(0, 1)", losses=size * bp.Bernoulli(chance), total="sum(losses)", worst="max(losses)")
    model.add("event", bp.Mixture([0.2, 0.3, 0.5], size * bp.Uniform(0, 2)))
    model.add("tilted", "Mixture([p, 0, 1 - p], [1, 2, 3] * Exponential(mean=1))")
    model.add("policies", bp.sum(bp.Compound(bp.Poisson(chance), bp.Exponential(mean=size))))
    model.add("year", bp.Compound(bp.Poisson(2), bp.Mixture([0.2, 0.3, 0.5], size * bp.Uniform(0, 2))))
    draws = model.sample(20_000, 2)
    assert set(draws["total"]) == {0, 1, 10, 11, 100, 101, 110, 111}
    assert np.array_equal(draws["worst"] == 100, draws["total"] >= 100)
    for name, mean in {"total": 12.5, "policies": 12.5, "event": 53.2, "year": 106.4, "tilted": 2}.items():
        assert_mean(draws[name], mean)


def test_observations_of_group_effects_inform_them():
    model = model_of(effect="Claims(2, Normal(0, 1))", first="sum([1, 0] * effect)", both="sum(effect)")
    model.observe("seen", "Normal(effect, 1)", [2.0, -1.0])
    draws = model.sample(2000, 3)
    assert draws["first"].mean() == pytest.approx(1.0, abs=0.08)
    assert draws["both"].mean() == pytest.approx(0.5, abs=0.11)


def test_labelled_claims():
    model = model_of(
        kind="Claims(Poisson(4), Categorical(fire=0.25, flood=0.75))",
        fires="sum(kind == 'fire')",
        cost="sum(switch(kind, fire=10, flood=1))",
    )
    draws = model.sample(10_000, 4)
    assert_mean(draws["fires"], 1)
    assert_mean(draws["cost"] - 10 * draws["fires"], 3)
    assert (draws["cost"] >= 10 * draws["fires"]).all()


def test_point_evidence_on_a_total_is_refused_and_a_range_is_met():
    model = model_of(claims="Claims(Poisson(2), Exponential(mean=1))", above="sum(layer(claims, attach=1))")
    model.add("worst", "max(claims)")
    assert model.sample(500, 5, evidence={"above": {"at_most": 0}})["worst"].max() <= 1
    with pytest.raises(bp.ModelError, match="narrow range"):
        model.sample(10, 5, evidence={"above": 0.7})
