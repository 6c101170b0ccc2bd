"""Time and peak memory of the reference models, against their budgets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pyddbp as bp
from suite.cases import Answer, Case, engine
from suite.definitions import build
from suite.measure import alone
from suite.options import Options, Skipped
from suite.report import Table, verdict

#: Milliseconds and megabytes, for the id of any case: one of our own or a shared one.
BUDGETS = {
    "normal_sum/prior": (10, 300),
    "wide_sum/prior": (500, 300),
    "wide_sum/total=70": (500, 300),
    "state_space/smooth": (500, 300),
    "danish_fire/prior": (20, 300),
    "danish_fire/total>1100": (20, 300),
    "lognormal_100/prior": (6, 500),
    "lognormal_100000/prior": (50, 500),
    "million_claims/prior": (50, 500),
    "common_causes/total=6000": (30, 500),
    "common_causes/total>8500": (30, 500),
    "many_causes/total>9000": (1000, 500),
    "uncertain_parameters/total=60000": (1000, 500),
}

_PORTFOLIOS = ("weak_and_heavy", "gumbel", "flipped_clayton", "twenty_lines", "t_copula", "insurer", "insurer_t")
_WITH_EVIDENCE = ("twenty_lines", "t_copula", "insurer", "insurer_t")
_FORMULAS = "cash_flows project_network four_branches limit_state stockout slack open_years"
_INSURANCE = """cyber_events hundred_defaults ruin uncertain_shape risk_profile event_table eight_events lives policies
    gross_ceded_net two_layers"""
_LEARNING = """beetles dyes dugongs pumps surgical credibility waterbuck summer_temperatures test_scores wells
    coal_mines chain_ladder"""

BUDGETS |= {
    **{f"{model}/default": (500, 500) for model in ("dense_skewed", "hedged", *_PORTFOLIOS)},
    **{f"{model}/allocation": (1000, 500) for model in _PORTFOLIOS},
    **{f"{model}/{evidence}": (3000, 500) for model in _WITH_EVIDENCE for evidence in ("bad-year", "exact-loss")},
    **{f"{model}/bad-year-by-ddbp": (3000, 500) for model in _WITH_EVIDENCE[1:]},
    **{f"hundred_lines/{question}": (5000, 500) for question in ("default", "allocation", "by-ddbp")},
    **{f"{model}/prior": (1000, 500) for model in _FORMULAS.split() + _INSURANCE.split()},
    **{f"gross_ceded_net/{question}": (1000, 500) for question in ("bad-year", "allocation")},
    **dict.fromkeys(("tower/prior", "loans/prior", "loans/bad-year"), (3000, 500)),
    "net_of_layer/prior": (20, 500),
    **{f"{model}/data": (1000, 1000) for model in _LEARNING.split()},
    **{f"{model}/data": (5000, 1000) for model in ("rats", "seeds", "censored_claims")},
}
#: Nodes that a job must answer, though no figure of them is checked.
_ALSO_ASKED = {"censored_claims/data": ("ceded",)}

_DECISIONS_BUDGET = 20_000, 500


def choose_a_layer() -> Answer:
    """The treaty of gross_ceded_net, with its annual deductible and limit left to be chosen."""
    nodes = {
        "deductible": 100,
        "cover": 600,
        "claims": "Claims(Poisson(5), min(Lomax(2, 150), 1000))",
        "ceded": "layer(sum(layer(claims, limit=300, attach=200)), limit=cover, attach=deductible)",
        "net": "sum(claims) - ceded",
    }
    best = build(nodes).optimize(
        {"deductible": (0, 400), "cover": (200, 1200)},
        minimize="mean(net) + mean(ceded) + 0.3 * std(ceded)",
        subject_to="quantile(net, 0.995) <= 2350",
    )
    return Answer([best.value], "optimize", best.converged)


def run(options: Options) -> Iterator[Table]:
    table = Table("budgets", ("Job", "Engine", "Error", "Time (ms)", "Budget", "Peak (MB)", "Budget", "Verdict"))
    for name in filter(options.wants, BUDGETS):
        milliseconds, megabytes = BUDGETS[name]
        try:
            case = replace(Case.named(name, options), also_asked=_ALSO_ASKED.get(name, ()))
            ours = alone(partial(case.solve, case.definition(options)), options.repeats)
        except Skipped as reason:
            table.add(f"`{name}`", reason)
            continue
        except (TimeoutError, bp.Error) as failure:
            table.add(f"`{name}`", failure, "", "", milliseconds, "", megabytes, verdict(False))
            continue
        error = case.error(ours.answer)
        met = ours.milliseconds <= milliseconds and ours.megabytes <= megabytes and error <= 1
        costs = ours.milliseconds, milliseconds, ours.megabytes, megabytes
        table.add(f"`{name}`", engine(ours.answer), f"{error:.2f}", *costs, verdict(met and ours.answer.converged))
    if options.wants(name := "gross_ceded_net/decisions"):
        (milliseconds, megabytes), ours = _DECISIONS_BUDGET, alone(choose_a_layer, limit=300)
        met = ours.milliseconds <= milliseconds and ours.megabytes <= megabytes and ours.answer.converged
        costs = ours.milliseconds, milliseconds, ours.megabytes, megabytes
        table.add(f"`{name}`", engine(ours.answer), "", *costs, verdict(met))
    yield table
