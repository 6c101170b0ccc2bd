"""Time and peak memory of the reference models, against their budgets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pyddbp as bp
from suite.cases import Case, engine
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
    yield table
