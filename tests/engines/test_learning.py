"""Fitted models, against closed forms and plain grids."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import pyddbp as bp
from pyddbp._engines.learning.formulas import CompiledFormulas
from pyddbp._engines.learning.thinning import POINTS, thinned
from pyddbp._laws.families import FAMILIES
from pyddbp._program.densities import QUICK
from pyddbp._program.likelihood import ABOVE, BELOW, likelihood, log_beyond

LEVELS = np.array([0.001, 0.05, 0.5, 0.95, 0.999])


def build(nodes, *observations):
    model = bp.Model()
    for name, text in nodes.items():
        model.add(name, text)
    for position, (text, values) in enumerate(observations):
        model.observe(f"data{position}", text, np.asarray(values, float))
    return model


def fitted(model, *arguments, **options):
    result = model.infer(*arguments, **options)
    assert result.method == "fit"
    assert result.converged
    return result


def assert_law(marginal, frozen):
    wanted, spread = frozen.ppf(LEVELS), frozen.ppf(0.75) - frozen.ppf(0.25)
    assert (np.abs(marginal.ppf(LEVELS) - wanted) <= 1e-3 * np.maximum(np.abs(wanted - wanted[2]), spread)).all()
    assert marginal.std() == pytest.approx(frozen.std(), rel=1e-3)


def assert_moments(marginal, values, weights):
    weights = weights / weights.sum()
    mean = (weights * values).sum()
    sd = np.sqrt((weights * (values - mean) ** 2).sum())
    assert marginal.mean() == pytest.approx(mean, abs=1e-3 * sd)
    assert marginal.std() == pytest.approx(sd, rel=1e-3)


def law_of(text):
    return build({"a": "1"}, (text, [1.0]))._definitions().observations["data0"].form


LAWS = {
    "layer(Truncated(LogNormal(0, 1), low=0.5), limit=2, attach=0.7)": [0, 2],
    "Mixture([0.2, 0.8], [1, 3 - 2 * Gamma(2, 1)])": [1],
    "min(Weibull(2, 3), Exponential(mean=2), 2.5)": [2.5],
    "Truncated(1 / sqrt(Gamma(3, 1)) + 1, low=1.5, high=3)": [],
    "max(abs(Normal(1, 1)), 0.5)": [0.5],
    "floor(exp(Normal(0, 0.4)))": list(range(12)),
    "0.1 * Binomial(4, 0.3)": [0, 0.1, 0.2, 0.3, 0.4],
}


@pytest.mark.parametrize("text", LAWS)
def test_a_likelihood_adds_up_to_its_tails_and_to_draws_of_the_form(text):
    law, atoms, read, x = law_of(text), np.array(LAWS[text], float), CompiledFormulas().reader({}), np.float64(1.75)
    with np.errstate(all="ignore"):
        masses = np.exp(likelihood(law, atoms, read).log) * np.ones(len(atoms))
        below = integrate.quad(
            lambda t: np.exp(likelihood(law, np.float64(t), read).density), -40, x, points=[0, 0.5, 1, 1.5], limit=200
        )[0]
        tails = np.exp([log_beyond(law, x, BELOW, True, read), log_beyond(law, x, ABOVE, False, read)])
    assert tails[0] == pytest.approx(below + masses[atoms <= x].sum(), abs=1e-7)
    assert tails.sum() == pytest.approx(1)
    assert tails[0] == pytest.approx(build({"y": text}).infer()["y"].cdf(x), abs=1e-3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(QUICK)), st.integers(-1, 9), st.floats(0.01, 0.99), st.integers(1, 9))
def test_the_quick_densities_are_the_families_own(name, x, share, count):
    parameters = {"StudentT": (count, share, 2.0), "Binomial": (count, share)}.get(name)
    parameters = parameters or (share, count)[: len(FAMILIES[name].parameter_names)]
    x, parameters = np.full(3, float(x)), [np.float64(own) for own in parameters]
    with np.errstate(all="ignore"):
        if (found := QUICK[name](x, *parameters)) is not None:
            assert found == pytest.approx(FAMILIES[name].logpdf(x, *parameters), rel=1e-11, abs=1e-12)


def test_a_regression_with_vague_priors_and_uncentred_years_is_students():
    years, noise = np.arange(1990.0, 2020.0), np.random.default_rng(0).normal(size=30)
    y, vague = 3 + 0.2 * (years - 2000) + noise, "Normal(0, 1e9)"
    nodes = {"a": vague, "b": vague, "tau": "Gamma(1e-6, rate=1e-6)", "next": "Normal(a + b * 2025, 1 / sqrt(tau))"}
    result = fitted(build(nodes, (f"a + b * {years.tolist()} + Normal(0, 1 / sqrt(tau))", y)))
    line = stats.linregress(years, y)
    variance = np.square(y - line.intercept - line.slope * years).sum() / 28
    assert_law(result["b"], stats.t(28, line.slope, line.stderr))
    assert_law(result["tau"], stats.gamma(14, scale=1 / (14 * variance)))
    spread = np.sqrt(variance * 31 / 30 + (line.stderr * (2025 - years.mean())) ** 2)
    assert_law(result["next"], stats.t(28, line.intercept + 2025 * line.slope, spread))


def test_claims_with_a_deductible_and_a_limit_each():
    random = np.random.default_rng(1)
    losses, floors, limits = random.lognormal(1, 1, 90), random.choice([0.5, 1], 90), random.choice([4, 9], 90)
    losses, floors, limits = (own[losses > floors] for own in (losses, floors, limits))
    text = (
        f"layer(Truncated(LogNormal(m, s), low={floors.tolist()}), limit={limits.tolist()}, attach={floors.tolist()})"
    )
    nodes = {
        "m": "Normal(1, 1)",
        "s": "Uniform(0.3, 2)",
        "high": "m > 1",
        "year": "Compound(Poisson(3), min(LogNormal(m, s), 5))",
    }
    result = fitted(build(nodes, (text, np.minimum(losses - floors, limits))))
    m, s = (np.arange(-3, 3, 0.02) + 0.01)[:, None], np.arange(0.3, 2, 0.02) + 0.01
    law = stats.lognorm(s[:, None], scale=np.exp(m)[..., None])
    logs = np.where(losses - floors < limits, law.logpdf(losses), law.logsf(floors + limits)) - law.logsf(floors)
    weights = np.exp(logs.sum(axis=2)) * stats.norm.pdf(m, 1) / 1.7
    assert_moments(result["m"], m, weights)
    assert_moments(result["s"], s, weights)
    assert result.log_evidence == pytest.approx(np.log(weights.sum() * 0.02**2), abs=1e-3)
    assert result["high"].pmf(1) == pytest.approx(weights[m[:, 0] > 1].sum() / weights.sum(), abs=1e-3)
    z = (np.log(5) - m) / s
    first, second = (
        np.exp(k * m + (k * s) ** 2 / 2) * special.ndtr(z - k * s) + 5**k * special.ndtr(-z) for k in (1, 2)
    )
    mean = 3 * np.average(first, weights=weights)
    assert result["year"].mean() == pytest.approx(mean, rel=5e-4)
    assert result["year"].var() == pytest.approx(
        np.average(3 * second + 9 * first**2, weights=weights) - mean**2, rel=2e-3
    )


@pytest.mark.parametrize("spelling", ["centred", "non-centred", "list", "in each record"])
def test_groups_give_one_posterior_however_they_are_written(spelling):
    counts, nodes = [3, 14, 0, 7, 22], {"m": "Normal(2, 1)", "s": "Uniform(0, 2)"}
    if spelling == "list":
        result = fitted(build(nodes | {"rates": "Claims(5, LogNormal(m, s))"}, ("Poisson(rates)", counts)))
    elif spelling == "in each record":
        result = fitted(build(nodes, ("Poisson(exp(m + Normal(0, s)))", counts)))
    else:
        for k in range(5):
            nodes[f"r{k}"] = "LogNormal(m, s)" if spelling == "centred" else "exp(m + s * Normal(0, 1))"
            nodes[f"n{k}"] = f"Poisson(r{k})"
        result = fitted(build(nodes), {f"n{k}": n for k, n in enumerate(counts)}, query=["m", "s", "r2"])
    m, (s, shares), z = np.arange(-3, 6, 0.15)[:, None], special.roots_sh_legendre(24), np.arange(-7, 7, 0.05)
    rates = np.exp(m[..., None] + 2 * s[:, None] * z)
    each = [stats.poisson.pmf(n, rates) * stats.norm.pdf(z) for n in counts]
    weights = np.prod([own.sum(axis=2) for own in each], axis=0) * stats.norm.pdf(m, 2) * shares
    assert_moments(result["m"], m, weights)
    assert_moments(result["s"], 2 * s, weights)
    if "r2" in result:
        assert_moments(result["r2"], rates, each[2] * (weights / (each[2].sum(axis=2) + 1e-300))[..., None])


def test_normal_groups_in_a_funnel():
    y, errors = np.array([28, 8, -3, 7, -1.0]), np.array([15, 10, 16, 11, 9.0])
    nodes = {"tau": "abs(Normal(0, 10))"} | {f"t{k}": "Normal(0, tau)" for k in range(5)}
    result = fitted(
        build(nodes | {f"y{k}": f"Normal(t{k}, {errors[k]})" for k in range(5)}), {f"y{k}": y[k] for k in range(5)}
    )
    tau = np.arange(0, 70, 0.01) + 0.005
    weights = stats.norm.pdf(y, 0, np.hypot(tau[:, None], errors)).prod(axis=1) * stats.norm.pdf(tau, 0, 10)
    assert_moments(result["tau"], tau, weights)
    shrink = tau**2 / (tau**2 + 15**2)
    wanted = np.average(stats.norm.sf(20, 28 * shrink, 15 * np.sqrt(shrink)), weights=weights)
    assert result["t0"].sf(20) == pytest.approx(wanted, rel=2e-3)


def test_five_shared_parameters_on_a_skewed_ridge():
    """With flat priors on a saturated log-linear model, the cells' rates are independent gammas."""
    counts, design = np.array([4.0, 9, 6, 14, 3]), np.tril(np.ones((5, 5)))
    line = " + ".join(f"b{k} * {design[:, k].tolist()}" for k in range(5))
    nodes = {f"b{k}": "Normal(0, 1e4)" for k in range(5)} | {"first": "exp(b0)", "last": "exp(b4)"}
    result = fitted(build(nodes, (f"Poisson(exp({line}))", counts)), query=["first", "last"])
    assert result.diagnostics["parts"][0]["rule"] == "sobol"
    assert_law(result["first"], stats.gamma(4))
    assert_law(result["last"], stats.betaprime(3, 14))


def test_both_labellings_of_a_mixture_are_found():
    random = np.random.default_rng(2)
    y = np.append(random.normal(-30, 1, 20), random.normal(40, 1, 20))
    nodes = {"a": "Normal(0, 100)", "b": "Normal(20, 100)"}
    result = fitted(build(nodes, ("Mixture([0.5, 0.5], [Normal(a, 1), Normal(b, 1)])", y)))
    low, high = y[:20].mean(), y[20:].mean()
    odds = np.exp(20 * (high - low) / 100**2)
    assert result["a"].cdf(0) == pytest.approx(odds / (1 + odds), abs=1e-3)


def test_a_change_point_and_its_rates():
    years, counts = np.arange(16), np.array([4, 5, 4, 1, 4, 3, 6, 2, 1, 0, 2, 1, 0, 0, 1, 1])
    nodes = {"s": "DiscreteUniform(1, 15)", "early": "Exponential(rate=1)", "late": "Exponential(rate=1)"}
    result = fitted(build(nodes, (f"Poisson(where({years.tolist()} < s, early, late))", counts)))
    s, before = years[1:], counts.cumsum()[:-1]
    pairs = (before + 1, s + 1), (counts.sum() - before + 1, 17 - s)
    weights = special.softmax(sum(special.gammaln(shape) - shape * np.log(rate) for shape, rate in pairs))
    assert result["s"].pmf(s) == pytest.approx(weights, abs=1e-5)
    assert result["early"].sf(4) == pytest.approx(weights @ stats.gamma.sf(4, before + 1, scale=1 / (s + 1)), abs=1e-4)


def test_a_continuous_change_point_is_uniform_between_the_years():
    years, counts = np.arange(8), np.array([6, 5, 7, 3, 1, 0, 2, 1])
    result = fitted(
        build(
            {"s": "Uniform(0, 7)", "r": "Exponential(rate=1)"}, (f"Poisson(where({years.tolist()} < s, 5, r))", counts)
        )
    )
    after = counts.sum() - counts.cumsum()[:-1] + 1
    weights = special.softmax(
        counts.cumsum()[:-1] * np.log(5) - 5 * years[1:] + special.gammaln(after) - after * np.log(9 - years[1:])
    )
    assert result["s"].cdf([3, 3.5]) == pytest.approx(weights[:3].sum() + np.array([0, weights[3] / 2]), abs=1e-3)


def test_one_vague_prior_does_not_overflow():
    result = fitted(build({"a": "Normal(0, 1e4)", "rate": "exp(a)"}, ("Poisson(rate)", [3, 5, 2])))
    assert_law(result["rate"], stats.gamma(10, scale=1 / 3))


def test_an_unknown_number_of_trials():
    counts, n = np.array([9, 12, 7, 11]), np.arange(12, 400)
    result = fitted(build({"n": "Poisson(40)", "p": "Beta(2, 2)"}, ("Binomial(n, p)", counts)))
    ways = np.log(special.comb(n[:, None], counts)).sum(axis=1)
    assert_moments(result["n"], n, np.exp(stats.poisson.logpmf(n, 40) + ways + special.betaln(41, 4 * n - 37)))


def test_impossible_data_and_parameters_out_of_range_are_still_errors():
    with pytest.raises(bp.ImpossibleEvidenceError):
        build({"a": "Gamma(2, 1)", "b": "Gamma(2, 1)"}, ("Gamma(a, b)", [1, 2, -3])).infer()
    with pytest.raises(bp.ModelError, match="sd"):
        build({"a": "Normal(0, 1)", "s": "Normal(1, 1)"}, ("Normal(a, s)", [1, 2, 3])).infer()


def test_a_fit_with_too_many_modes_says_so(monkeypatch):
    monkeypatch.setattr("pyddbp._engines.learning.engine._MOST_WORK", 3e8)
    nodes = {f"m{k}": "Normal(0, 10)" for k in range(5)}
    text = f"Mixture({[0.2] * 5}, [{', '.join(f'Normal({name}, 0.3)' for name in nodes)}])"
    with pytest.warns(bp.AccuracyWarning, match="search for modes"):
        assert not build(nodes, (text, np.repeat([-8, -4, 0, 4, 8], 4))).infer(query="m0").converged


def test_far_tails_are_right_where_few_nodes_along_a_line_look_enough():
    design = np.array(
        [
            [3.25, 2.34, 2.59, 2.06, 2.23],
            [1.91, 3.07, 1.97, 2.27, 2.14],
            [1.89, 2.07, 3.07, 2.1, 1.97],
            [1.87, 1.9, 2.04, 3.58, 2.11],
            [2.13, 2.3, 1.88, 2.18, 2.63],
        ]
    )
    line, first = (
        " + ".join(f"b{k} * {own.tolist()}" for k, own in enumerate(rows)) for rows in (design, design[:, 0])
    )
    nodes = {f"b{k}": "Normal(0, 1e5)" for k in range(5)} | {"cell": f"exp({first})"}
    result = fitted(build(nodes, (f"Poisson(exp({line}))", [16, 16, 21, 23, 23])), query="cell")
    assert result["cell"].sf(stats.gamma.isf(1e-4, 16)) == pytest.approx(1e-4, rel=0.01)


def test_two_change_points_keep_their_chances_in_closed_form():
    t, seen = np.arange(12), np.array([2, 1, 3, 2, 7, 8, 6, 9, 4, 3, 5, 4])
    nodes = {"k": "DiscreteUniform(1, 5)", "j": "DiscreteUniform(6, 11)"} | dict.fromkeys("pqr", "Uniform(0, 1)")
    result = fitted(build(nodes, (f"Binomial(10, where({t.tolist()} < k, p, where({t.tolist()} < j, q, r)))", seen)))
    assert result.diagnostics["parts"][0]["points"] == 30
    k, j, passed = t[1:6, None], t[6:], np.append(0, seen.cumsum())
    shapes = [
        (1 + passed[b] - passed[a], 1 + 10 * (b - a) - passed[b] + passed[a]) for a, b in ((0, k), (k, j), (j, 12))
    ]
    weights = special.softmax(sum(special.betaln(*own) for own in shapes))
    assert result["j"].pmf(j) == pytest.approx(weights.sum(axis=0), abs=1e-9)
    assert result["q"].sf(0.8) == pytest.approx((weights * stats.beta.sf(0.8, *shapes[1])).sum(), abs=1e-4)


def test_a_line_that_bends_at_an_unknown_date():
    t, y = np.arange(8.0), np.array([0.3, -0.4, 0.1, 0.6, 0.9, 2.4, 2.8, 4.3])
    nodes = {"k": "Uniform(0, 7)", "c": "Normal(0, 100)"}
    result = fitted(build(nodes, (f"Normal(c * max({t.tolist()} - k, 0), 0.9)", y)))
    places, shares = special.roots_sh_legendre(200)
    k = (t[1:, None] - (1 - places) ** 3).ravel()
    x = np.maximum(t - k[:, None], 0) / 0.9
    precision = np.square(x).sum(axis=1) + 1e-4
    mean = x @ y / 0.9 / precision
    weights = np.tile(shares * (1 - places) ** 2, 7) * np.exp(mean**2 * precision / 2) / np.sqrt(precision)
    assert_moments(result["k"], k, weights)
    assert_moments(result["c"], mean + np.array([[-1], [1]]) / np.sqrt(precision), np.tile(weights, (2, 1)))


@pytest.mark.parametrize("text", ["x + Exponential(rate=a)", "Pareto(a, x)"])
def test_a_threshold_lies_below_all_the_data(text):
    y = np.array([3.1, 4.5, 3.4, 7.9, 3.3, 5.2, 3.8, 12.0])
    result = fitted(build({"a": "Gamma(2, 1)", "x": "Uniform(1, 10)"}, (text, y)))
    x = np.arange(1, 3.1, 1e-3) + 5e-4
    rate = 1 + (np.log(y / x[:, None]) if "Pareto" in text else y - x[:, None]).sum(axis=1)
    assert_moments(result["x"], x, rate**-10)
    assert result["a"].mean() == pytest.approx(np.average(10 / rate, weights=rate**-10), rel=3e-4)


def test_two_records_stand_for_many_lognormal_claims():
    y = np.minimum(np.random.default_rng(3).lognormal(0, 1, 20_000), 5)
    result = fitted(build({"m": "Normal(0, 1)", "s": "Uniform(0, 3)"}, ("min(LogNormal(m, s), 5)", y)))
    m, s, logs = np.linspace(-0.06, 0.06, 41)[:, None], np.linspace(0.95, 1.05, 41), np.log(y[y < 5])
    found = (y == 5).sum() * stats.norm.logsf(np.log(5), m, s)
    found -= len(logs) * (np.log(s) + (logs.var() + (logs.mean() - m) ** 2) / 2 / s**2) + m**2 / 2
    assert_moments(result["s"], s, special.softmax(found))


def test_a_claim_beyond_its_limit_is_not_lost_among_many():
    y = np.append(np.linspace(0.5, 4, 40), 6)
    with pytest.raises(bp.ImpossibleEvidenceError):
        build({"m": "Normal(0, 1)", "s": "Uniform(0.5, 2)"}, ("min(LogNormal(m, s), 5)", y)).infer()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 3), st.integers(0, 1))
def test_thinned_points_keep_their_low_moments(seed, size, level):
    random = np.random.default_rng(seed)
    scores, weights = random.normal(size=(size, 600)), random.exponential(size=600) ** 3
    few = thinned(scores, weights, level)
    assert np.count_nonzero(few) <= POINTS[level]
    assert few.min() >= 0
    for function in (scores[0] ** 0, scores[0] ** 3, scores[0] * scores[-1] ** 2):
        assert few @ function == pytest.approx(weights @ function, abs=1e-7 * weights.sum())


def test_a_total_of_two_lines_with_a_severity_fitted_for_each():
    """Given the shape, the rate's posterior is a gamma."""
    nodes, data = {}, [([1.2, 0.4, 2.2, 0.9, 3.1] * 4), ([4.0, 7.5, 1.1, 2.6] * 5)]
    for k in (0, 1):
        nodes |= {f"r{k}": "Gamma(2, 1)", f"s{k}": "Gamma(50, 0.02)"}
        nodes[f"t{k}"] = f"Compound(Poisson(3), Gamma(s{k}, rate=r{k}))"
    model = build(nodes | {"total": "t0 + t1"}, *((f"Gamma(s{k}, rate=r{k})", data[k]) for k in (0, 1)))
    total, s, moments = fitted(model, query="total", rtol=0.003)["total"], np.linspace(0.4, 2.2, 60), []
    for y in data:
        shape, rate = 2 + 20 * s, 1 + sum(y)
        logs = special.gammaln(shape) - shape * np.log(rate) + s * np.log(y).sum() - 20 * special.gammaln(s)
        weights = special.softmax(logs + stats.gamma.logpdf(s, 50, scale=0.02))
        mean = weights @ (3 * s * rate / (shape - 1))
        moments.append((mean, weights @ ((3 * s + 12 * s * s) * rate**2 / (shape - 1) / (shape - 2)) - mean**2))
    assert (total.mean(), total.var()) == pytest.approx(np.sum(moments, axis=0), rel=2e-3)


def test_a_sum_of_the_groups_next_counts():
    counts, nodes = [3, 14, 7], {"m": "Normal(2, 1)"}
    for k in range(3):
        nodes |= {f"r{k}": "LogNormal(m, 0.5)", f"n{k}": f"Poisson(r{k})", f"next{k}": f"Poisson(r{k})"}
    model = build(nodes | {"total": "next0 + next1 + next2"})
    total = fitted(model, {f"n{k}": n for k, n in enumerate(counts)}, query="total", rtol=0.003)["total"]
    m, z = np.arange(-2, 6, 0.1), np.arange(-7, 7, 0.1)
    rates, chances = np.exp(m[:, None] + 0.5 * z), stats.norm.pdf(m, 2)[:, None]
    for n in counts:
        own = stats.poisson.pmf(np.arange(60)[:, None, None], rates) * stats.poisson.pmf(n, rates) @ stats.norm.pdf(z)
        chances = np.array([np.convolve(*pair) for pair in zip(chances, own.T, strict=True)])
    below = chances.sum(axis=0).cumsum() / chances.sum()
    assert total.cdf(np.arange(10, 45, 5)) == pytest.approx(below[10:45:5], abs=1e-3)


def test_a_formula_in_the_parameters_of_separate_fits():
    nodes = dict.fromkeys("abc", "Normal(0, 1e4)") | {"x": "exp(a + c) + exp(a + b + c) * b"}
    model = build(nodes, ("Poisson(exp(a + b * [0, 1]))", [20, 30]), ("Poisson(exp(c))", [25]))
    wanted = 25 * (20 + 30 * (special.digamma(31) - special.digamma(20)))
    assert fitted(model, query="x", rtol=0.003)["x"].mean() == pytest.approx(wanted, rel=1e-3)


def test_one_fitted_tail_index_in_a_layer():
    y = np.linspace(0.02, 0.98, 30) ** -0.6
    nodes = {"a": "Gamma(0.001, rate=0.001)", "ceded": "Compound(Poisson(3), layer(Pareto(a, 1), limit=20, attach=5))"}
    rate = 0.001 + np.log(y).sum()
    wanted = 3 * integrate.quad(lambda x: (1 + np.log(x) / rate) ** -30.001, 5, 25)[0]
    assert fitted(build(nodes, ("Pareto(a, 1)", y)))["ceded"].mean() == pytest.approx(wanted, rel=1e-3)


def test_totals_that_share_a_copula_are_not_solved_apart():
    model = build(
        {"a": "Gamma(400, rate=400)", "b": "Gamma(400, rate=400)"}, *((f"Poisson({own})", [1, 1]) for own in "ab")
    )
    model.add(["u", "v"], bp.GaussianCopula([bp.Bernoulli(0.5), bp.Bernoulli(0.5)], [[1, 0.9], [0.9, 1]]))
    model.add("total", "Compound(u, Normal(a, 0.1)) + Compound(v, Normal(b, 0.1))")
    assert model.infer(query="total", rtol=0.01)["total"].cdf(0) == pytest.approx(
        0.25 + np.arcsin(0.9) / 2 / np.pi, abs=0.01
    )


def hard_mixture():
    y = np.append(np.linspace(-2, 2, 15), np.linspace(1, 5, 10))
    nodes = {"w": "Beta(2, 2)", "a": "Normal(0, 3)", "gap": "Gamma(4, 1)"} | dict.fromkeys("st", "LogNormal(0, 1)")
    return build(nodes, ("Mixture([w, 1 - w], [Normal(a, s), Normal(a + gap, t)])", y)), "5 parameters|search for modes"


def crossed_effects():
    nodes = dict.fromkeys("st", "abs(Normal(0, 1))")
    nodes |= {f"{name}{k}": f"Normal(1, {sd})" for name, sd in ("us", "vt") for k in range(3)}
    cells = ((f"Poisson(exp(u{i} + v{j}))", [3 + 2 * i + j]) for i in range(3) for j in range(3))
    return build(nodes, *cells), "Effects that cross other groups"


@pytest.mark.parametrize("make", [hard_mixture, crossed_effects])
def test_a_fit_that_cannot_converge_says_why_before_its_work_is_spent(make, monkeypatch):
    monkeypatch.setattr("pyddbp._engines.learning.solver.PATIENCE", patience := 2e8)
    monkeypatch.setattr("pyddbp._engines.learning.engine._MOST_WORK", 1e9)
    model, cause = make()
    with pytest.warns(bp.AccuracyWarning, match=cause):
        result = model.infer(query=["s", "t"])
    assert result.diagnostics["tried"] == ["fit"]
    assert result.diagnostics["parts"][0]["work"] < 3 * patience


def test_a_forecast_that_cannot_converge_says_why_after_two_rules(monkeypatch):
    monkeypatch.setattr("pyddbp._engines.learning.forecast._MOST_WORK", 1e8)
    nodes = {"a": "LogNormal(0, 0.5)", "s": "LogNormal(1, 1)", "total": "Compound(Poisson(3000), Gamma(a, s))"}
    with pytest.warns(bp.AccuracyWarning, match="The forecast needs 'a', 's' together"):
        result = build(nodes, ("Gamma(a, s)", np.linspace(0.2, 8, 40))).infer(query="total")
    assert result.diagnostics["tried"] == ["fit"]


def test_a_shared_unknown_whose_bounds_rest_on_an_effect():
    model = bp.Model()
    for name, text in {
        "spread": "Logistic(0, 1.75)",
        "count": "Poisson(0.68)",
        "low": "Uniform(count, count + 1 + abs(spread))",
        "x": "Uniform(low, low + 1 + abs(low * log1p(count)))",
        "y": "Normal(x, 1)",
    }.items():
        model.add(name, text)
    random, size = np.random.default_rng(0), 400_000
    count = random.poisson(0.68, size)
    low = count + random.random(size) * (1 + np.abs(random.logistic(0, 1.75, size)))
    x = low + random.random(size) * (1 + low * np.log1p(count))
    found = model.infer({"y": 3.08}, query=["spread", "x"], rtol=0.2)["x"]
    assert found.mean() == pytest.approx(np.average(x, weights=stats.norm.pdf(3.08, x)), abs=0.05)
