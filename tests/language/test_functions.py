"""cdf, ppf, interp, the sigmoids and the waves, the newer families, and distributions that were made elsewhere."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pyddbp as bp
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.family_functions import AtScore, Cdf, Ppf
from pyddbp._laws.functions import FUNCTIONS, Interpolation

LEVELS = np.array([0.003, 0.03, 0.21, 0.52, 0.83, 0.97, 0.997])
U = (np.arange(200_000) + 0.5) / 200_000
Z = special.ndtri(U)
EXPONENTIAL = -np.log1p(-U)
#: MBBEFD(1, 5), whose odds of a smaller loss are 4x.
DAMAGE = np.minimum(U / (1 - U) / 4, 1)
#: Each formula of u = Uniform(0, 1) and z = Normal(0, 1), with its values at evenly spaced levels.
FORMULAS = {
    "expit(1 + 2 * z)": special.expit(1 + 2 * Z),
    "logit(u)": special.logit(U),
    "sin(z)": np.sin(Z),
    "cos(20 * u)": np.cos(20 * U),
    "interp(z, [-1, 0, 1, 2], [0, 3, 3, 1])": np.interp(Z, [-1, 0, 1, 2], [0, 3, 3, 1]),
    "cdf(Exponential(mean=2), 1 + z)": stats.expon(scale=2).cdf(1 + Z),
    "cdf(Normal(z, 2), 1)": special.ndtr((1 - Z) / 2),
    "cdf(Poisson(3), 3 + 2 * z)": stats.poisson(3).cdf(3 + 2 * Z),
    "cdf(Poisson(5 * u), 2)": stats.poisson(5 * U).cdf(2),
    "ppf(Exponential(mean=1), u)": EXPONENTIAL,
    "ppf(Exponential(mean=1), cdf(Normal(0, 1), z))": EXPONENTIAL,
    "ppf(DiscreteUniform(-2, 4), u)": np.floor(7 * U) - 2,
    "ppf(MBBEFD(1, 5), u)": DAMAGE,
    "MBBEFD(b=1, g=5)": DAMAGE,
    "Laplace(1, 2)": stats.laplace(1, 2).ppf(U),
    "PERT(0, 0, 2, shape=1)": 2 - 2 * np.sqrt(1 - U),
    "Compound(1, interp(Normal(0, 1), [-1, 0, 2], [0, 3, 1]))": np.interp(Z, [-1, 0, 2], [0, 3, 1]),
    "Compound(1, cdf(Exponential(mean=2), Normal(1, 1)))": stats.expon(scale=2).cdf(1 + Z),
}


def model_of(x):
    model = bp.Model()
    for name, expression in {"u": "Uniform(0, 1)", "z": "Normal(0, 1)", "x": x}.items():
        model.add(name, expression)
    return model


def assert_like(marginal, values, rtol):
    wanted, spread = np.quantile(values, LEVELS), np.subtract(*np.quantile(values, [0.75, 0.25]))
    assert (np.abs(marginal.ppf(LEVELS) - wanted) <= rtol * np.maximum(np.abs(wanted - wanted[3]), spread)).all()
    assert marginal.mean() == pytest.approx(values.mean(), abs=rtol * spread)


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_have_their_distributions(formula):
    model, values = model_of(formula), FORMULAS[formula]
    assert_like(model.infer(query="x", method="ddjt")["x"], values, 1e-3)
    assert model.sample(4096, seed=1)["x"].mean() == pytest.approx(values.mean(), abs=0.06 * values.std())


@pytest.mark.parametrize(("method", "rtol"), [("ddjt", 1e-3), ("sample", 2e-2)])
@pytest.mark.parametrize("level", ["u", "1 - u", "v", "w"])
def test_quantiles_keep_a_tail_that_probabilities_would_round_away(level, method, rtol):
    model = model_of(f"ppf(LogNormal(0, 1), {level})")
    model.add("v", "cdf(Normal(0, 1), z)")
    model.add(["w", "other"], "GaussianCopula([Uniform(0, 1), Uniform(0, 1)], [[1, 0.5], [0.5, 1]])")
    far = model.infer({"x": {"above": np.exp(8.5)}}, query="x", method=method, rtol=rtol)
    assert far.log_evidence == pytest.approx(stats.norm.logsf(8.5), abs=10 * rtol)


def test_formulas_are_saved_and_pickled(tmp_path):
    for formula in FORMULAS:
        model = model_of(formula)
        model.save(tmp_path / "model.toml")
        assert bp.load(tmp_path / "model.toml") == model
        assert pickle.loads(pickle.dumps(model._definitions())).nodes.keys() == {"u", "z", "x"}


@pytest.mark.parametrize(
    ("formula", "seen", "roots", "slopes"),
    [
        ("expit(z)", 0.8, [np.log(4)], [0.16]),
        ("cdf(Normal(0, 2), z)", special.ndtr(0.5), [1], [stats.norm(0, 2).pdf(1)]),
        ("cdf(Exponential(mean=2), z)", 1 - np.exp(-0.5), [1], [np.exp(-0.5) / 2]),
        ("ppf(LogNormal(0, 1), cdf(Normal(0, 1), z))", np.e, [1], [np.e]),
        ("interp(z, [-1, 0, 2], [0, 3, 1])", 1.5, [-0.5, 1.5], [3, 1]),
        ("cdf(Exponential(mean=exp(z)), 1)", 1 - np.exp(-1), [0], [np.exp(-1)]),
        ("sin(z)", 0.5, np.pi * np.array([-11, -7, 1, 5]) / 6, [0.75**0.5] * 4),
    ],
)
def test_point_evidence_passes_through_a_function(formula, seen, roots, slopes):
    weights = stats.norm.pdf(roots) / slopes
    # The sampler must search every draw for the many roots of a wave, which is slow.
    for method in ["ddjt"] if formula == "sin(z)" else ["ddjt", "sample"]:
        result = model_of(formula).infer({"x": seen}, query="z", method=method, rtol=1e-2)
        assert result["z"].mean() == pytest.approx(weights @ roots / weights.sum(), abs=1e-2)
        assert result.log_evidence == pytest.approx(np.log(weights.sum()), abs=1e-2)


def test_arrays_among_the_arguments():
    dose, deaths, model = np.array([0.1, 0.4, 0.9]), np.array([1, 5, 9]), bp.Model()
    slope = model.add("slope", bp.Gamma(2, 1))
    chance = bp.cdf(bp.Normal(0, 1), slope * bp.ppf(bp.Logistic(0, 1), dose)) * bp.interp(dose, [0, 1], [0.8, 1])
    model.observe("deaths", bp.Binomial(10, chance), deaths)

    slopes = np.linspace(0, 20, 2001)
    chances = special.ndtr(slopes[:, None] * special.logit(dose)) * (0.8 + 0.2 * dose)
    mean = np.average(
        slopes, weights=stats.gamma(2).pdf(slopes) * np.prod(chances**deaths * (1 - chances) ** (10 - deaths), axis=1)
    )
    assert model.infer()["slope"].mean() == pytest.approx(mean, rel=1e-3)


def test_a_curve_with_an_uncertain_height():
    x = model_of("interp(u, [0, 0.5, 1], [0, 2 + z, 1])").infer(query="x", rtol=1e-2)["x"]
    assert x.mean() == pytest.approx(0.5 * 2 + 0.25, rel=1e-2)


def test_python_spellings_and_nodes_with_the_names_of_functions():
    model = bp.Model()
    sin = model.add("sin", "Uniform(0, 1)")
    model.add("cdf", special.expit(np.sin(sin)) + special.logit(np.cos(sin)))
    model.add("ppf", "cdf(Uniform(0, 1), sin) + cdf - cdf")
    assert model.expression("cdf") == "expit(sin(sin)) + logit(cos(sin))"
    assert model.infer(query="ppf")["ppf"].mean() == pytest.approx(0.5, abs=1e-3)


def test_swiss_re_curves_have_berneggers_mean_and_total_losses():
    b, g = np.exp(3.1 - 0.15 * 4 * 3), np.exp((0.78 + 0.12 * 3) * 3)
    x = model_of("MBBEFD(c=3)").infer(query="x")["x"]
    assert x.pmf(1) == pytest.approx(1 / g, rel=1e-6)
    assert x.mean() == pytest.approx(np.log(g * b) * (1 - b) / (np.log(b) * (1 - g * b)), rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("cdf(z, 1)", "named distribution"),
        ("ppf(Empirical([1, 2]), u)", "named distribution"),
        ("ppf(Normal(0, 1), 1.5)", "between 0 and 1"),
        ("ppf(Gamma(2, 1), 1)", "not a finite number"),
        ("logit(0)", "not a finite number"),
        ("interp(z, [0, 0], [1, 2])", "must rise"),
        ("interp(z, [0, 1], [1, 2, 3])", "2 xs but 3 ys"),
        ("interp(Normal(0, 1), [0, 1], [u, 2])", "node of its own"),
        ("DiscreteUniform(0.5, 3)", "whole number"),
        ("DiscreteUniform(3, 1)", "low <= high"),
        ("MBBEFD(2, 0.5)", "1 or more"),
        ("PERT(0, 1, 2, shape=-1)", "0 or more"),
        ("marginal([0, 1], [-1], [], [0, 1], [0, 0], [0, 0], False)", "rising edges"),
        ("cdf(Gamma(z, 1), 1)", "'x'"),
        ("logit(z)", "'x'"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(bp.ModelError, match=message):
        model_of(formula).infer(query="x")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 9), st.floats(0.02, 0.98))
def test_slopes_inverses_and_images_agree_with_values(choice, x):
    of_gamma = [(kind(FAMILIES["Gamma"]), (2.5, 0.4)) for kind in (Cdf, Ppf, AtScore)]
    curve = Interpolation(np.array([0.01, 0.501, 0.99]), np.array([1.0, -1.0, 4.0]))
    function, parameters = [*((own, ()) for own in (*FUNCTIONS.values(), curve)), *of_gamma][choice]
    with np.errstate(all="ignore"):
        before, here, after = function.value(x + np.array([-1e-7, 0, 1e-7]), *parameters)
        assert function.slope(x, *parameters) == pytest.approx((after - before) / 2e-7, rel=1e-5)
        for start, end, inverse in function.stretches(*parameters):
            assert not start < x < end or inverse(here) == pytest.approx(x)
        values = function.value(np.linspace(x / 2, 7 * x, 999), *parameters)
        low, high = function.image(x / 2, 7 * x, *parameters)
    assert low - 1e-12 <= np.nanmin(values) <= np.nanmax(values) <= high + 1e-12


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="SciPy's random variables came in 1.15")
def test_scipys_random_variables(tmp_path):
    normal, gamma = stats.Normal(mu=1, sigma=0.5), stats.make_distribution(stats.gamma)(a=4)
    mixture = stats.Mixture([normal, gamma], weights=[0.3, 0.7])
    named = [
        stats.Uniform(a=1, b=3),
        1 - 2 * gamma,
        stats.exp(normal),
        1 / gamma,
        stats.truncate(normal, lb=1),
        mixture,
    ]
    for variable in (*named, stats.order_statistic(normal, r=3, n=4)):
        model = model_of(variable)
        if any(variable is own for own in named):
            model.save(tmp_path / "model.toml")
            model = bp.load(tmp_path / "model.toml")
        assert_allclose(variable.cdf(model.infer(query="x")["x"].ppf(LEVELS)), LEVELS, rtol=1e-3)
    with pytest.raises(bp.ModelError, match="cannot be saved"):
        model.save(tmp_path / "model.toml")
    with pytest.raises(bp.ModelError, match="one valid number"):
        model_of(stats.Normal(mu=[1, 2], sigma=1))


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-3), ("sample", 2e-2)])
@pytest.mark.parametrize(
    ("source", "mean", "variance"),
    [("Gamma(2, 1)", 2, 2), ("2.5 * Poisson(3000)", 7500, 18750), ("min(Exponential(mean=1), 1)", 0.632121, 0.128906)],
)
def test_a_marginal_is_a_distribution(source, mean, variance, method, rtol, tmp_path):
    marginal = model_of(source).infer(query="x")["x"]
    model = model_of(bp.Compound(bp.Poisson(4), marginal))
    model.save(tmp_path / "model.toml")
    assert bp.load(tmp_path / "model.toml") == model
    total = model.infer(query="x", method=method, rtol=rtol)["x"]
    assert (total.mean(), total.std()) == pytest.approx((4 * mean, 2 * (variance + mean**2) ** 0.5), rel=rtol)


def test_a_labelled_marginal_keeps_its_labels():
    marginal = model_of("where(u < 0.3, 'dry', 'wet')").infer(query="x")["x"]
    assert model_of(marginal).infer(query="x")["x"].probabilities == pytest.approx({"dry": 0.3, "wet": 0.7})
