"""Each analysis as a chapter of a report, and as what the command line prints."""

from __future__ import annotations

from functools import partial
from typing import Any

from pyddbp._analysis.allocation import Allocation
from pyddbp._analysis.effects import Sensitivity
from pyddbp._analysis.optimum import Optimum
from pyddbp._report.study import Chapter
from pyddbp._report.tornado import MOST_BARS, plot_shares
from pyddbp._report.wording import amount, joined, percentage, tabled
from pyddbp._results.summaries import TextTable

_FRONTIER_HEIGHT = 3.4


def as_chapter(found: Allocation | Sensitivity | Optimum) -> Chapter:
    if isinstance(found, Allocation):
        return _allocation(found)
    return _sensitivity(found) if isinstance(found, Sensitivity) else _decision(found)


def _height(bars: int) -> float:
    return 1.1 + 0.3 * min(bars, MOST_BARS)


def _verdict(analysis: Any) -> dict[str, Any]:
    return {"converged": analysis.converged, "error": analysis.error}


def _allocation(found: Allocation) -> Chapter:
    shares, measure = found.shares, "distorted mean" if found.p is None else f"TVaR {percentage(found.p, 6)}"
    largest = sorted(found, key=lambda name: -found[name])[:3]
    bearers = joined([f"{name} for {percentage(shares[name], 2)}" for name in largest]).replace(
        " for", " accounts for", 1
    )
    measured = {"p": found.p, "value_at_risk": found.value_at_risk, "tvar": found.tvar}
    if found.p is None:
        measured = {"distorted_mean": found.tvar}
    rows = [[name, tabled(found[name]), f"{shares[name]:.1%}"] for name in found]
    return Chapter(
        title=f"Allocation of {found.total}",
        headline=f"Of the {measure} of {found.total}, which is {amount(found.tvar, digits=3)}, {bearers}.",
        explanation="A part's contribution is its mean when outcomes are weighted as they are in that figure.",
        tables=[TextTable(["part", "contribution", "share"], [*rows, [found.total, tabled(found.tvar), "100.0%"]])],
        pictures={"The contributions": (_height(len(found)), partial(plot_shares, dict(found), f"part of {measure}"))},
        text=repr(found),
        figures={"total": found.total, **measured, **_verdict(found), "contributions": dict(found), "shares": shares},
        records=[{"part": name, "contribution": found[name], "share": shares[name]} for name in found],
        converged=found.converged,
    )


def _sensitivity(found: Sensitivity) -> Chapter:
    headline = f"No other node bears on {found.target}."
    for name, effect in list(found.items())[:1]:
        low, high = (amount(mean, digits=3) for mean in effect.mean_range)
        headline = f"{found.target} depends most on {name}, which moves its mean between {low} and {high}."
    rows = []
    for name, effect in found.items():
        rows.append([name])
        rows += [
            [label, percentage(state.probability), tabled(state.mean), percentage(state.tail_probability)]
            for label, state in effect.states.items()
        ]
    states = {name: {label: state._asdict() for label, state in each.states.items()} for name, each in found.items()}
    return Chapter(
        title=f"Sensitivity of {found.target}",
        headline=headline,
        explanation=f"With no cause known, its mean is {amount(found.mean)}, and it is beyond "
        f"{amount(found.value_at_risk)} with a chance of {percentage(found.tail_probability)}.",
        tables=[TextTable(["if", "chance", "mean", f"beyond {amount(found.value_at_risk)}"], rows)],
        pictures={
            f"The effect of each cause on the {kind}": (_height(len(found)), partial(found.plot, kind=kind))
            for kind in ("mean", "tail")
            if found
        },
        text=repr(found),
        figures={key: getattr(found, key) for key in ("target", "p", "mean", "value_at_risk", "tail_probability")}
        | _verdict(found)
        | {"causes": states},
        records=[{"cause": name, "state": label, **state} for name in states for label, state in states[name].items()],
        converged=found.converged,
    )


def _decision(found: Optimum) -> Chapter:
    shown = {name: amount(value) if isinstance(value, float) else str(value) for name, value in found.choice.items()}
    choice = joined([f"{name} = {value}" for name, value in shown.items()])
    extreme, trials = "greatest" if found._sense == "maximize" else "least", found._trials()
    value, within = amount(found.value), " that the limits allow" if found._limits else ""
    limits = [[text, amount(value)] for text, value in found._limits]
    return Chapter(
        title="Decision",
        headline=f"The best choice is {choice}. It gives the {extreme} {found._objective}{within}: {value}.",
        explanation=f"It is the best of {len(trials):,} that were tried, and the other figures here assume it.",
        tables=[TextTable(["decision", "choice"], list(shown.items())), TextTable(["limit", "at that choice"], limits)],
        pictures={"The choices that were tried": (_FRONTIER_HEIGHT, found.plot)},
        text=repr(found),
        figures={"choice": found.choice, "value": found.value, "converged": found.converged}
        | {"limits": dict(found._limits), "trials": trials},
        records=[{"best": all(row[name] == found.choice[name] for name in shown)} | row for row in trials],
        converged=found.converged,
    )
