"""Several totals of the same claims, against enumeration and closed forms. The calibration adds simulation."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, stats

import pyddbp as bp
from pyddbp._kernels import deposit

SIZES, CHANCES = np.array([50.0, 250.0, 400.0, 900.0]), [0.5, 0.25, 0.15, 0.1]
TERMS = {
    "gross": "sum(claims)",
    "ceded": "layer(sum(layer(claims, limit=300, attach=200)), limit=600, attach=100)",
    "net": "gross - ceded",
    "worst": "max(claims)",
}


def programme(claims, causes=(), **more):
    model = bp.Model()
    for name, text in {**dict(causes), "claims": claims, **TERMS, **more}.items():
        model.add(name, text)
    return model


def enumerated(count):
    """Every year of up to 16 claims of the four sizes: its chance, its number of claims and its totals."""
    numbers = np.array([own for own in itertools.product(range(17), repeat=4) if sum(own) <= 16])
    total = numbers.sum(axis=1)
    ways = [math.factorial(sum(own)) / math.prod(map(math.factorial, own)) for own in numbers]
    gross, ceded = numbers @ SIZES, np.clip(numbers @ np.clip(SIZES - 200, 0, 300) - 100, 0, 600)
    years = {"n": total, "gross": gross, "ceded": ceded, "net": gross - ceded, "worst": ((numbers > 0) * SIZES).max(1)}
    return count.pmf(total) * ways * np.prod(np.power(CHANCES, numbers), axis=1), years


def assert_masses(marginal, values, weights):
    places = np.unique(values)
    np.testing.assert_allclose(
        marginal.pmf(places), [weights[values == x].sum() / weights.sum() for x in places], atol=2e-6
    )


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("Poisson(2)", stats.poisson(2)),
        ("Binomial(6, 0.3)", stats.binom(6, 0.3)),
        ("NegativeBinomial(4, 0.8)", stats.nbinom(4, 0.8)),
        ("Poisson(Gamma(4, 0.25))", stats.nbinom(4, 0.8)),
        ("Poisson(1) + 1", stats.poisson(1, loc=1)),
        ("3", stats.randint(3, 4)),
    ],
)
def test_the_net_loss_under_each_kind_of_count(text, count):
    weights, years = enumerated(count)
    net = programme(f"Claims({text}, Empirical({SIZES.tolist()}, {CHANCES}))").infer(query="net")["net"]
    assert_masses(net, years["net"], weights)


@pytest.mark.parametrize(
    ("seen", "finding", "holds", "asked"),
    [
        ("gross", {"at_least": 1300}, lambda x: x >= 1300, "net"),
        ("gross", 950, lambda x: x == 950, "ceded"),
        ("ceded", 600, lambda x: x == 600, "gross"),
        ("worst", {"above": 250, "below": 900}, lambda x: x == 400, "net"),
        ("net", {"above": 800}, lambda x: x > 800, "n"),
        ("ceded", {"above": 0}, lambda x: x > 0, "worst"),
    ],
)
def test_evidence_on_one_total_updates_another(seen, finding, holds, asked):
    weights, years = enumerated(stats.binom(5, 0.4))
    model = programme(f"Claims(n, Empirical({SIZES.tolist()}, {CHANCES}))", {"n": "Binomial(5, 0.4)"})
    result, kept = model.infer({seen: finding}, query=asked, method="ddjt"), holds(years[seen])
    assert_masses(result[asked], years[asked][kept], weights[kept])
    assert result.log_evidence == pytest.approx(np.log(weights[kept].sum()), abs=1e-5)


def test_allocation_counts_a_point_mass_on_the_quantile_in_part():
    weights, years = enumerated(stats.poisson(2))
    order = np.argsort(years["gross"])
    level = years["gross"][order][weights[order].cumsum().searchsorted(0.95)]
    above, on = weights * (years["gross"] > level), weights * (years["gross"] == level)
    tail = (above + on * (0.05 - above.sum()) / on.sum()) / 0.05
    shares = programme(f"Claims(Poisson(2), Empirical({SIZES.tolist()}, {CHANCES}))").allocate(
        "gross", ["ceded", "net"], 0.95
    )
    assert dict(shares) == pytest.approx({name: tail @ years[name] for name in shares}, rel=1e-4)


def test_one_claim_leaves_point_masses_where_the_reinsurer_pays_each_further_unit():
    net = programme("Claims(1, Exponential(mean=300))").infer(query="net")["net"]
    claim = stats.expon(scale=300)
    assert net.pmf(300) == pytest.approx(claim.sf(300) - claim.sf(500), abs=1e-4)
    assert net.cdf([150, 700]) == pytest.approx(claim.cdf([150, 900]), abs=1e-4)


@pytest.mark.parametrize("shape", [0.8, 2, 2.6])
def test_a_heavy_tail_keeps_its_moments(shape):
    model = programme(
        f"Claims(Poisson(3), Lomax({shape}, 150))", kept="gross - min(sum(layer(claims, limit=300)), 1e5)"
    )
    kept = model.infer(query="kept")["kept"]
    # The annual limit is never reached, and what is left of a claim beyond 300 is a Lomax again.
    rate, excess = 3 * stats.lomax(shape, scale=150).sf(300), stats.lomax(shape, scale=450)
    assert kept.mean() == pytest.approx(rate * excess.mean(), rel=1e-3)
    assert kept.var() == pytest.approx(rate * excess.moment(2) if shape > 2 else math.inf, rel=2e-3)


def test_a_franchise_is_one_compound_sum():
    result = programme("Claims(Poisson(3), Lomax(1.8, 100))", paid="sum(where(claims > 100, claims, 0))").infer(
        query="paid"
    )
    assert result["paid"].mean() == pytest.approx(3 * 2**-1.8 * (100 + 200 / 0.8), rel=1e-6)
    assert result["paid"].pmf(0) == pytest.approx(math.exp(-3 * 2**-1.8))
    assert result["paid"].std() == math.inf


def test_an_exact_total_is_weighed_by_its_density():
    """Two exponential claims with a known sum split it uniformly, so the larger is uniform on its upper half."""
    result = programme("Claims(2, Exponential(mean=200))").infer({"gross": 1300}, query="ceded")
    assert result.converged
    larger = np.linspace(650, 1300, 70_001)
    ceded = np.clip(np.clip(larger - 200, 0, 300) + np.clip(1100 - larger, 0, 300) - 100, 0, 600)
    assert result["ceded"].mean() == pytest.approx(ceded.mean(), rel=1e-3)
    assert result.log_evidence == pytest.approx(stats.gamma(2, scale=200).logpdf(1300), abs=1e-3)


def test_an_uncertain_rate_is_learnt_from_two_totals():
    model = programme(
        "Claims(Poisson(rate), Exponential(mean=300))", {"rate": "Gamma(4, 0.5)"}, big="sum(claims > 300)"
    )
    rate = model.infer({"worst": {"below": 600}, "big": 2}, query="rate")["rate"]
    exact = stats.gamma(4 + 2, scale=1 / (2 + math.exp(-1)))
    assert rate.ppf([0.01, 0.5, 0.99]) == pytest.approx(exact.ppf([0.01, 0.5, 0.99]), rel=1e-3)


def test_past_counts_inform_the_net_loss():
    model = programme(f"Claims(Poisson(rate), Empirical({SIZES.tolist()}, {CHANCES}))", {"rate": "Gamma(4, 0.5)"})
    model.observe("past", "Poisson(rate)", [1, 0, 3])
    weights, years = enumerated(stats.nbinom(4 + 4, 5 / 6))
    assert_masses(model.infer(query="net")["net"], years["net"], weights)


def test_a_noisy_report_of_one_total_updates_another():
    weights, years = enumerated(stats.poisson(2))
    model = programme(f"Claims(Poisson(2), Empirical({SIZES.tolist()}, {CHANCES}))", report="Normal(gross, 100)")
    result, weights = model.infer({"report": 1200}, query="ceded"), weights * stats.norm(years["gross"], 100).pdf(1200)
    assert_masses(result["ceded"], years["ceded"], weights)
    assert result.log_evidence == pytest.approx(np.log(weights.sum()), abs=1e-4)


def test_inflation_that_moves_claims_into_a_layer():
    model = programme("Claims(1, Exponential(mean=300 * index))", {"index": "LogNormal(0, 0.1)"})
    on_300, _ = integrate.quad(
        lambda z: stats.norm.pdf(z) * -np.diff(np.exp(-np.array([1, 5 / 3]) / np.exp(0.1 * z)))[0], -8, 8
    )
    assert model.infer(query="net")["net"].pmf(300) == pytest.approx(on_300, abs=1e-4)


def test_two_lines_with_a_common_cause_add_up():
    claims = f"Claims(Binomial(switch(year, calm=1, stormy=2), 0.5), Empirical({SIZES.tolist()}, {CHANCES}))"
    second = "sum(others) - layer(sum(layer(others, limit=300, attach=200)), limit=600, attach=100)"
    model = programme(claims, {"year": "Categorical(calm=0.7, stormy=0.3)"}, others=claims, both=f"net + {second}")
    moments = []
    for weights, years in map(enumerated, (stats.binom(1, 0.5), stats.binom(2, 0.5))):
        mean, square = weights @ years["net"], weights @ years["net"] ** 2
        moments.append((2 * mean, 2 * square + 2 * mean**2))
    mean, square = np.array([0.7, 0.3]) @ moments
    both = model.infer(query="both")["both"]
    assert (both.mean(), both.var()) == pytest.approx((mean, square - mean**2), rel=1e-4)


def test_what_transforms_cannot_solve_is_sampled_or_refused_by_name():
    model = programme("Claims(Poisson(2), Gamma(2, 50))", spread="sum(claims * Uniform(0, 1)) - gross / 2")
    result = model.infer(query="spread", rtol=0.1)
    assert result.method == "sample"
    assert result["spread"].var() == pytest.approx(2 * 15000 / 12, rel=0.05)
    with pytest.raises(bp.ResourceLimitError, match=r"'spread'.*'sample'"):
        model.infer(query="spread", method="bfe")


def test_impossible_evidence_on_two_totals():
    with pytest.raises(bp.ImpossibleEvidenceError):
        programme("Claims(Poisson(2), Gamma(2, 50))").infer(
            {"worst": {"below": 100}, "ceded": {"above": 0}}, query="net"
        )


def test_segments_reach_the_lattice_as_many_points_along_them_would():
    random = np.random.default_rng(0)
    starts, ends, masses = random.uniform(0, 12, (2, 20, 1))[0], random.uniform(0, 12, (20, 1)), random.random(20)
    found = np.zeros((1, 5 + 10 + 1))
    deposit.on_lattice(starts, ends, masses, np.zeros(20, np.intp), [(5, 2, 10, False)], found)
    places = starts + (ends - starts) * (np.arange(20_000) + 0.5) / 20_000
    tents = np.maximum(1 - np.abs(places[..., None] - np.arange(10)), 0) * (places < 9)[..., None]
    np.testing.assert_allclose(
        found[0, 5:], [*(masses @ tents.mean(axis=1)), masses @ (places >= 9).mean(axis=1)], atol=1e-3
    )
    lows, highs, edges = np.minimum(starts, ends)[:, 0], np.maximum(starts, ends)[:, 0], np.array([2.0, 3.5, 9.0])
    deposit.into_cells(lows, highs, masses, edges, cells := np.zeros(4))
    np.testing.assert_allclose(cells.cumsum()[:-1], np.clip((edges[:, None] - lows) / (highs - lows), 0, 1) @ masses)
