"""Compound sums through the public interface: tails, insurance terms, odd severities and evidence."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import pyddbp as bp

pytestmark = pytest.mark.filterwarnings("error::pyddbp.AccuracyWarning")
COUNTS = np.arange(1, 600)


def infer(evidence=None, **nodes):
    model = bp.Model()
    for name, text in nodes.items():
        model.add(name, text)
    return model.infer(evidence, method="bfe")


def total(text):
    return infer(total=text)["total"]


@pytest.mark.parametrize(
    ("text", "count"),
    [("Poisson(mean=50)", stats.poisson(50)), ("Geometric(p=0.3)", stats.nbinom(1, 0.3)), ("7", stats.randint(7, 8))],
)
def test_light_tails_keep_their_relative_accuracy(text, count):
    found = total(f"Compound({text}, Gamma(1.5, 1))")
    for level in (1e-4, 1e-7, 1e-10):
        x = optimize.brentq(lambda x, p=level: count.pmf(COUNTS) @ special.gammaincc(1.5 * COUNTS, x) - p, 1, 500)
        assert found.sf(x) == pytest.approx(level, rel=0.01, abs=0)


def test_a_layer_on_each_claim_has_exact_point_masses():
    ceded = total("Compound(Poisson(mean=3), layer(Exponential(mean=10), limit=15, attach=5))")
    reaching, exhausting = 3 * np.exp(-0.5), 3 * np.exp(-2)
    for k in range(3):
        assert ceded.pmf(15 * k) == pytest.approx(np.exp(exhausting - reaching) * stats.poisson.pmf(k, exhausting))
    assert ceded.mean() == pytest.approx(10 * (reaching - exhausting), rel=1e-4)


def test_a_layer_on_the_year_has_point_masses_at_both_ends():
    paid = total("layer(Compound(Geometric(p=0.5), Exponential(mean=1)), limit=3, attach=1)")
    assert paid.pmf([0, 3]) == pytest.approx([1 - np.exp(-0.5) / 2, np.exp(-2) / 2], rel=1e-3)


def test_a_total_known_exactly_gives_the_count_and_the_cause():
    result = infer(
        {"total": 130},
        storm="Bernoulli(0.2)",
        n="Poisson(mean=where(storm, 30, 20))",
        total="Compound(n, Gamma(2, where(storm, 2.5, 2)))",
    )
    joint = np.array(
        [
            prior * stats.poisson.pmf(COUNTS, mean) * stats.gamma.pdf(130, 2 * COUNTS, scale=scale)
            for prior, mean, scale in ((0.8, 20, 2), (0.2, 30, 2.5))
        ]
    )
    assert result["storm"].pmf(1) == pytest.approx(joint[1].sum() / joint.sum(), abs=1e-3)
    assert result["n"].mean() == pytest.approx(joint.sum(axis=0) @ COUNTS / joint.sum(), abs=4e-3)
    assert result.log_evidence == pytest.approx(np.log(joint.sum()), abs=1e-3)


def test_evidence_far_beyond_rounding_is_still_weighed():
    result = infer({"total": {"above": 150}}, n="Poisson(mean=20)", total="Compound(n, Exponential(mean=1))")
    weights = stats.poisson.pmf(COUNTS, 20) * special.gammaincc(COUNTS, 150)
    assert weights.sum() < 1e-25
    assert result["n"].mean() == pytest.approx(weights @ COUNTS / weights.sum(), abs=5e-3)


def test_past_totals_inform_next_year():
    past = {"y1": 31.0, "y2": 18.5, "y3": 40.0}
    years = dict.fromkeys([*past, "coming"], "Compound(Poisson(mean=rate), Exponential(mean=2))")
    result = infer(past, rate="Gamma(4, 2.5)", **years)
    rates = np.linspace(0.01, 60, 3000)
    weights = stats.gamma.pdf(rates, 4, scale=2.5)
    for value in past.values():
        weights *= stats.poisson.pmf(COUNTS[:150], rates[:, None]) @ stats.gamma.pdf(value, COUNTS[:150], scale=2)
    mean = weights @ rates / weights.sum()
    variance = weights @ (rates - mean) ** 2 / weights.sum()
    assert result["rate"].mean() == pytest.approx(mean, abs=3e-3)
    assert result["coming"].std() == pytest.approx(np.sqrt(8 * mean + 4 * variance), rel=1e-3)


def test_sums_nest():
    assert total("Compound(2, Compound(3, Exponential(mean=1)))").ppf(0.99) == pytest.approx(
        stats.gamma.ppf(0.99, 6), rel=5e-4
    )
    n = np.arange(1, 200)
    counts = stats.poisson.pmf(np.arange(60), 4) @ stats.poisson.pmf(n, 3 * np.arange(60)[:, None])
    found = total("Compound(Poisson(mean=4), Compound(Poisson(mean=3), Exponential(mean=1)))")
    assert found.sf(30) == pytest.approx(counts @ special.gammaincc(n, 30), rel=2e-3)


def test_claims_of_nearly_equal_size_make_a_comb():
    found = total("Compound(Poisson(mean=5), Normal(1000, 1))")
    for x in (3500, 5001, 8998):
        exact = np.exp(-5) + stats.poisson.pmf(COUNTS, 5) @ special.ndtr((x - 1000 * COUNTS) / np.sqrt(COUNTS))
        assert found.cdf(x) == pytest.approx(exact, abs=3e-4)


def test_claims_with_two_heavy_tails():
    found = total("Compound(10, StudentT(1, 2, 1))")
    assert found.ppf([0.01, 0.25, 0.99]) == pytest.approx(stats.cauchy.ppf([0.01, 0.25, 0.99], 20, 10), rel=1e-3)


def test_a_severity_without_a_formula_is_solved_first():
    found = total("Compound(Poisson(mean=8), Gamma(1, 2) + Gamma(2, 2))")
    assert found.sf(90) == pytest.approx(stats.poisson.pmf(COUNTS, 8) @ special.gammaincc(3 * COUNTS, 45), rel=5e-3)


def test_the_largest_claim():
    found = total("Largest(Poisson(mean=2), min(Exponential(mean=1), 3))")
    assert found.pmf([0, 3]) == pytest.approx([np.exp(-2), -np.expm1(-2 * np.exp(-3))], rel=1e-6)
    assert found.mean() == pytest.approx(integrate.quad(lambda x: -np.expm1(-2 * np.exp(-x)), 0, 3)[0], rel=1e-3)


@pytest.mark.parametrize("count", ["Poisson(mean=3) - 1", "Poisson(mean=3) / 2", "Gamma(2, 1)"])
def test_a_count_must_be_a_whole_number(count):
    with pytest.raises(bp.ModelError, match="total"):
        total(f"Compound({count}, Exponential(mean=1))")


def test_a_far_tail_through_a_continuous_cause_needs_few_cells():
    model = bp.Model()
    model.add("rate", "LogNormal(3, 0.4)")
    model.add("total", "Compound(Poisson(rate), Gamma(2, 2))")
    result = model.infer(query="total")
    scores, n, x = np.linspace(-9, 9, 1801), np.arange(1, 900)[:, None], np.array([1.0, 90, 600, 1050])
    counts = stats.poisson.pmf(n, np.exp(3 + 0.4 * scores)) @ stats.norm.pdf(scores) / 100
    exact = counts @ stats.gamma.sf(x, 2 * n, scale=2)
    assert 1e-10 < exact[-1] < 1e-9
    assert result["total"].sf(x) == pytest.approx(exact, rel=0.01, abs=0)
    assert result.converged
    assert result.diagnostics["cells"] < 600


@pytest.mark.parametrize("method", ["auto", "bfe"])
@pytest.mark.parametrize(("count", "weights"), [("Poisson(1.5)", stats.poisson(1.5).pmf), ("43", lambda n: n == 43)])
def test_claims_in_cents_keep_their_point_masses(method, count, weights):
    claim, power, exact = np.bincount([40, 49, 71, 71]) / 4, np.ones(1), np.zeros(3600)
    for n in range(50):
        exact[: len(power)] += weights(n) * power
        power = np.convolve(power, claim)
    model = bp.Model()
    model.add("total", f"Compound({count}, Empirical([0.4, 0.49, 0.71, 0.71]))")
    found = model.infer(method=method)["total"]
    assert found.pmf(np.arange(3600) / 100) == pytest.approx(exact, abs=1e-12)


def test_whole_claims_in_one_year_and_continuous_ones_in_another():
    found = infer(c="Bernoulli(0.3)", total="Compound(Poisson(4), where(c, Gamma(2, 1), Bernoulli(0.5)))")["total"]
    smooth = stats.poisson.pmf(COUNTS, 4) @ special.gammaincc(2 * COUNTS, 3.5)
    assert found.pmf(3) == pytest.approx(0.7 * stats.poisson.pmf(3, 2))
    assert found.sf(3.5) == pytest.approx(0.7 * stats.poisson.sf(3, 2) + 0.3 * smooth, rel=1e-4)


def test_deep_evidence_below_a_total_in_cents():
    result = infer({"y": 14}, total="Compound(Poisson(4), Empirical([0.25, 0]))", y="Normal(total, 1)")
    n = np.arange(200)
    weights = stats.poisson.pmf(n, 2) * stats.norm.pdf(14, n / 4)
    assert result["total"].mean() == pytest.approx(weights @ n / 4 / weights.sum(), rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "bfe"])
def test_the_cell_at_a_bound_or_a_cliff_is_resolved(method):
    model = bp.Model()
    model.add("just_over_one", "Largest(Geometric(0.363), Uniform(1, 1.05))")
    model.add("below_zero", "Largest(Binomial(141, 0.0203), StudentT(7.46, 0, 0.6))")
    result, x = model.infer(method=method), np.array([0.01, 0.1, 0.5])
    assert result["just_over_one"].cdf(1 + x / 20) == pytest.approx(0.363 / (1 - 0.637 * x), abs=1e-3)
    x = np.array([-2.2, -1.5, -0.5])
    exact = (0.9797 + 0.0203 * stats.t.cdf(x / 0.6, 7.46)) ** 141 - 0.9797**141
    assert result["below_zero"].cdf(x) == pytest.approx(exact, rel=0.01)


def test_evidence_that_only_a_total_below_rounding_explains():
    result = infer({"y": 14}, total="Compound(Poisson(4), Empirical([1, 0]))", y="Normal(total / 4, 1)")
    n = np.arange(200)
    weights = stats.poisson.pmf(n, 2) * stats.norm.pdf(14, n / 4)
    assert result["total"].mean() == pytest.approx(weights @ n / weights.sum(), rel=1e-4)


def test_the_least_and_the_greatest_total_have_their_masses():
    nodes = {"c": "Bernoulli(0.5)", "total": "Compound(3 + 37 * c, Empirical([1, 2, 3]))"}
    assert infer({"total": 9}, **nodes).log_evidence == pytest.approx(np.log(0.5 / 27))
    assert infer({"total": 40}, **nodes).log_evidence == pytest.approx(np.log(0.5 / 3**40))


def test_the_far_end_of_the_bulk_is_not_taken_for_one_big_claim():
    """Against a transform that is tilted to the tail. Claims over 200 would add less than 1e-15 to it."""
    step, tilt, x = 0.01, 0.1, np.array([1500.0, 1530.0])
    places = np.arange(2**18) * step
    claims = step * stats.lognorm.pdf(places, 0.6) * np.exp(tilt * places) * (places < 200)
    spectrum = np.fft.rfft(claims)
    masses = np.fft.irfft(np.exp(1000 * (spectrum - spectrum[0]))) * np.exp(
        1000 * (spectrum[0].real - 1) - tilt * places
    )
    model = bp.Model()
    model.add("total", "Compound(Poisson(1000), LogNormal(0, 0.6))")
    exact = [masses[(places > own - step / 2) & (places < 1900)].sum() for own in x]
    assert exact[1] < 1e-11
    assert model.infer()["total"].sf(x) == pytest.approx(exact, rel=0.02, abs=0)
