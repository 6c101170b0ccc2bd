"""`FormLaw` itself, against closed forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pyddbp as bp
from pyddbp._aggregate.form_law import FormLaw
from pyddbp._language.core import Aggregate, Ref

COUNTS = np.arange(1, 1500)[:, None]


def form(text):
    model = bp.Model()
    model.add("x", text)
    return model._definitions().nodes["x"]


def rows(text, deep=False):
    return FormLaw(form(text), "x", None, 1e-3).rows({}, 64, deep)


def cdf(law, x):
    return law.tails(np.array(x, dtype=float), 0)[0][0]


def test_fixed_counts_share_a_severity_and_bad_counts_are_invalid():
    n, x = np.array([3, 0, 1, 250, 3, -1, 2.5]), np.array([0.01, 2, 7, 480, 530])
    law = FormLaw(Aggregate("sum", Ref("n"), form("Gamma(2, 1)")), "x", None, 1e-3)
    found = pickle.loads(pickle.dumps(law)).rows({"n": n}, 64)
    exact = np.where(n[:, None] == 0, 1, special.gammainc(2 * np.abs(n[:, None]), x)) * found.valid[:, None]
    assert found.valid.tolist() == [True] * 5 + [False] * 2
    assert found.tails(x, 0)[0] == pytest.approx(exact, abs=1e-8)
    assert found.point(x)[1][3] == pytest.approx(stats.gamma.pdf(x, 500), abs=1e-8)
    scores = np.array([-4, 0.3, 5])
    assert found.at_score(scores, np.array([0, 3, 2])) == pytest.approx(
        stats.gamma.isf(special.ndtr(-scores), [6, 500, 2]), rel=1e-5
    )


@pytest.mark.parametrize(
    ("text", "count", "x"),
    [
        ("Poisson(mean=200)", stats.poisson(200), [35, 70, 420, 520]),
        ("Geometric(p=0.5)", stats.nbinom(1, 0.5), [50, 170]),
        ("Poisson(mean=0.01)", stats.poisson(0.01), [30, 80]),
        ("2", stats.randint(2, 3), [1e-15, 1e-6, 85]),
        ("Poisson(mean=20) + 1", stats.poisson(20, loc=1), [1e-4, 170]),
    ],
)
def test_deep_tails_keep_their_relative_accuracy(text, count, x):
    law, weights = rows(f"Compound({text}, Exponential(mean=1))", deep=True), count.pmf(COUNTS[:, 0])
    exact = np.minimum(count.pmf(0) + weights @ special.gammainc(COUNTS, x), weights @ special.gammaincc(COUNTS, x))
    assert np.minimum(*law.tails(x, 0))[0] == pytest.approx(exact, rel=1e-4, abs=0)
    assert law.point(x)[1][0] == pytest.approx(weights @ stats.gamma.pdf(x, COUNTS), rel=1e-3, abs=0)
    assert law.error < 1e-4


def test_ripples_that_wrap_around_a_short_lattice_are_noticed():
    # So many scales are asked for that the first lattices are the shortest.
    x = np.append(np.geomspace(1e-8, 100, 30), [500, 600, 650])
    exact = stats.nbinom.pmf(COUNTS[:, 0], 5, 0.1) @ special.gammaincc(2 * COUNTS, x)
    above = rows("Compound(NegativeBinomial(5, 0.1), Gamma(2, 1))").tails(x, 0)[1][0]
    assert above == pytest.approx(exact, rel=2e-3, abs=0)


def test_a_heavy_tail_is_accurate_however_far_out():
    # InverseGamma(1/2, c) is Levy's stable law: n of them sum to one with the scale n**2 c.
    x = 10.0 ** np.arange(1, 60, 3)
    exact = stats.poisson.pmf(COUNTS[:, 0], 10) @ special.erf(COUNTS / np.sqrt(x))
    law = rows("Compound(Poisson(mean=10), InverseGamma(0.5, 1))")
    assert law.tails(x, 0)[1][0] == pytest.approx(exact, rel=2e-3, abs=0)
    assert law.moments()[0][0] == np.inf


@pytest.mark.parametrize("mean", [2, 60, 3000])
def test_two_claim_sizes_with_no_common_step(mean):
    law = rows(f"Compound(Poisson(mean={mean}), Empirical([1, {np.pi}]))")
    x = mean * (1 + np.pi) / 2 + np.sqrt(mean) * np.array([-1.71, 0.13, 2.9])
    n = np.arange(4000)
    exact = stats.poisson.pmf(n, mean / 2) @ stats.poisson.cdf(x - np.pi * n[:, None], mean / 2)
    assert np.abs(cdf(law, x) - exact).max() <= max(2 * law.error, 1e-4)
    assert law.error < 1e-3


def test_a_comb_finer_than_the_first_lattice_is_not_averaged_away():
    x, n = 2e6 + np.array([-700, -300, 200, 450]), np.arange(1500, 2500)[:, None]
    exact = stats.poisson.pmf(n[:, 0], 2000) @ special.ndtr((x - 1000 * n) / np.sqrt(n))
    assert cdf(rows("Compound(Poisson(mean=2000), Normal(1000, 1))"), x) == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize("mean", [4.0, 1e7])
def test_claims_on_a_lattice_give_a_total_on_it(mean):
    law, count = rows(f"Compound(Poisson(mean={2 * mean}), 0.1 * Bernoulli(0.5))"), stats.poisson(mean)
    k = count.ppf([0.03, 0.5, 0.99])
    assert law.step == pytest.approx(0.1)
    assert cdf(law, k / 10) == pytest.approx(count.cdf(k), abs=1e-6)
    assert law.point(k / 10)[0][0] == pytest.approx(count.pmf(k), rel=1e-4)
    assert not law.point(k / 10 + 0.04)[0].any()
    assert law.at_score(special.ndtri([0.03, 0.5, 0.99]), np.zeros(3, int)) == pytest.approx(k / 10, rel=1e-12)


def test_listed_atoms_and_tails_make_up_the_whole():
    law, x = rows("Compound(Poisson(mean=4), min(LogNormal(0, 1), 2))"), np.array([-1, 0, 2, 3, 6, 50.0])
    values, masses = law.atoms(3)
    below, above = law.tails(x, 3)
    assert values.tolist() == [0, 2, 4]
    assert below[0] + masses[0] @ (values[:, None] <= x) == pytest.approx(cdf(law, x))
    assert below[0] + above[0] + masses.sum() == pytest.approx(np.ones(len(x)))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("exp(2 * Normal(0, 1))", stats.lognorm(2).cdf),
        ("Normal(0, 1) ** 2", stats.chi2(1).cdf),
        ("abs(Normal(0, 2))", stats.halfnorm(scale=2).cdf),
        ("1 / Gamma(3, 1)", stats.invgamma(3).cdf),
        ("-log(Uniform(0, 1))", stats.expon.cdf),
        ("sqrt(Exponential(mean=2))", stats.rayleigh.cdf),
        ("floor(Exponential(mean=1))", stats.nbinom(1, 1 - np.exp(-1)).cdf),
        ("Bernoulli(0.3) * Exponential(mean=1)", lambda x: 1 - 0.3 * np.exp(-x)),
        ("where(Uniform(0, 1) < 0.3, Exponential(mean=1), 0)", lambda x: 1 - 0.3 * np.exp(-x)),
        ("Truncated(Compound(Geometric(p=0.5), Exponential(mean=1)), low=0.05)", stats.expon(0.05, 2).cdf),
        ("Compound(Poisson(mean=Gamma(1, 1)), Exponential(mean=1))", lambda x: 1 - np.exp(-x / 2) / 2),
        (
            "Compound(3, Uniform(0, 1))",
            lambda x: sum(c * np.maximum(x - k, 0) ** 3 for k, c in enumerate([1, -3, 3, -1])) / 6,
        ),
        ("Compound(Empirical([1, 400]), Exponential(mean=1))", lambda x: stats.expon.cdf(x) / 2),
        ("Compound(2, 1 - Exponential(mean=1))", lambda x: stats.gamma.sf(2 - x, 2)),
        ("Compound(4, 0)", np.ones_like),
        ("Largest(3, Normal(0, 1))", lambda x: special.ndtr(x) ** 3),
    ],
)
def test_forms_reduce_to_known_distributions(text, exact):
    x = np.array([0.1, 0.8, 1.7, 2.5, 6.0])
    assert cdf(rows(text), x) == pytest.approx(exact(x), abs=2e-6)


def test_an_aggregate_inside_a_claim():
    # Each storm's total is exponential with chance 1/2, and so is its part above any deductible.
    law = rows("Compound(Poisson(mean=6), max(Compound(Geometric(p=0.5), Exponential(mean=1)) - 1, 0))")
    x, mean = np.array([0.5, 4, 25]), 3 * np.exp(-0.5)
    exact = stats.poisson.pmf(COUNTS[:, 0], mean) @ special.gammaincc(COUNTS, x / 2)
    assert law.tails(x, 0)[1][0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    "text", ["Poisson(mean=20), Exponential(mean=1)", "Poisson(mean=300), Gamma(0.5, 1)", "40, Normal(1, 2)"]
)
def test_the_guide_is_near_the_true_quantiles(text):
    law, scores = rows(f"Compound({text})"), np.linspace(-5.5, 6.5, 13)
    below, above = law.tails(law.guide(scores)[0], 0)
    assert np.where(below < above, special.ndtri(below), -special.ndtri(above))[0] == pytest.approx(scores, abs=0.7)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(["LogNormal(0, {})", "Weibull({}, 1)", "Pareto({}, 1)", "StudentT(2 + {}, 1, 1)", "Beta({}, 0.7)"]),
    st.floats(0.4, 2.5),
    st.floats(-3, 6),
)
def test_quantiles_invert_tails_that_sum_to_one(severity, shape, log_mean):
    law = rows(f"Compound(Poisson(mean=1 + {10**log_mean}), {severity.format(shape)})")
    scores = np.array([1.0, 2.5, 4.0])
    below, above = law.tails(law.at_score(scores, np.zeros(3, int)), 0)
    assert above[0] == pytest.approx(special.ndtr(-scores), rel=2e-4)
    assert below[0] + above[0] == pytest.approx(np.ones(3), abs=1e-6)
    assert law.error < 1e-3
