"""Numbers that are equal: because one node sometimes is another, or because only rounding parts them."""

from __future__ import annotations

from decimal import Decimal

import numpy as np
from scipy import stats

from calibration.case import Case
from calibration.families import POSITIVE, Dice, labels, member
from calibration.laws import between, blended, enumerated, exact, points

_TESTS = {"<": (-1,), "<=": (-1, 0), "==": (0,), "!=": (-1, 1), ">=": (0, 1), ">": (1,)}


def _compared(dice: Dice, left: str, right: str, chances: dict[int, float]) -> tuple[str, dict[str, float]]:
    """A test of two quantities, and its law. `chances` are those of each sign of their difference."""
    symbol = dice.pick(list(_TESTS))
    test = dice.pick([f"{left} {symbol} {right}", f"{left} - {right} {symbol} 0"])
    holds = sum(chances[sign] for sign in _TESTS[symbol])
    return f"where({test}, 'a', 'b')", labels([holds, sum(chances.values()) - holds])


def same_as_parent(dice: Dice) -> Case:
    """Steps that each leave a quantity as it was, or raise it."""
    base, shock = member(dice, POSITIVE, mild=True), member(dice, POSITIVE, mild=True)
    nodes, unchanged = {"x0": base.text}, 1.0
    for step in range(steps := dice.whole(1, 3)):
        p, x = dice.real(0.05, 0.7), f"x{step}"
        nodes[f"x{step + 1}"] = dice.pick(
            [
                f"where(Bernoulli({p}), {x} + {shock.text}, {x})",
                f"switch(Categorical(calm=1 - {p}, shock={p}), calm={x}, shock={x} * Uniform(1, 2))",
                f"Mixture([1 - {p}, {p}], [{x}, {x} + {shock.text}])",
                f"{x} + Bernoulli({p}) * {shock.text}",
                f"{x} * (1 + 0.1 * Bernoulli({p}))",
            ]
        )
        unchanged *= 1 - p
    nodes["y"], law = _compared(dice, f"x{steps}", "x0", {-1: 0.0, 0: unchanged, 1: 1 - unchanged})
    return Case(nodes, {"y": law}, methods=("ddjt", "ddbp"))


def own_argument(dice: Dice) -> Case:
    """The greatest or the least of exponentials, against one of them."""
    rates = np.array([dice.size(0.2, 5) for _ in range(2)])
    first = rates[0] / rates.sum()
    nodes = {"a": f"Exponential(rate={rates[0]})", "b": f"Exponential(rate={rates[1]})"}
    nodes["m"], chances = dice.pick(
        [
            ("min(a, b)", {-1: 1 - first, 0: first, 1: 0.0}),
            ("layer(a, limit=b)", {-1: 1 - first, 0: first, 1: 0.0}),
            ("max(b, a)", {-1: 0.0, 0: 1 - first, 1: first}),
        ]
    )
    nodes["y"], law = _compared(dice, "m", "a", chances)
    if dice.whole(0, 1) and chances[1]:
        slack = blended([1 - first, first], [points([0], [1]), exact(stats.expon(scale=1 / rates[1]))])
        return Case(nodes | {"slack": "m - a"}, {"y": law, "slack": slack})
    return Case(nodes, {"y": law})


def decimals(dice: Dice) -> Case:
    """A count of equal amounts, less what some number of them come to."""
    unit, start = Decimal(dice.whole(1, 999)).scaleb(-dice.whole(1, 3)), dice.pick([0, 0, 100, 25_000])
    mean, trials = dice.real(1, 6), dice.whole(3, 12)
    count = f"Poisson({mean})", stats.poisson(mean)
    text, frozen = dice.pick([count, (f"Binomial({trials}, 0.5)", stats.binom(trials, 0.5))])
    (counts, masses), even = enumerated(frozen), int(frozen.median())
    nodes = {"n": text, "total": f"{start} + " + dice.pick([f"{unit} * n", f"Compound(n, {unit})"])}
    chances = {-1: frozen.cdf(even - 1), 0: frozen.pmf(even), 1: frozen.sf(even)}
    nodes["y"], law = _compared(dice, "total", str(start + unit * even), chances)
    profit = points([float(unit * (int(own) - even)) for own in counts], masses)
    return Case(nodes | {"profit": f"total - {start + unit * even}"}, {"y": law, "profit": profit})


def loaded_cap(dice: Dice) -> Case:
    """Evidence on a bound that a capped loss reaches only in exact arithmetic."""
    loss = member(dice, POSITIVE, mild=True)
    cap, load = Decimal(f"{loss.at(dice.real(0.3, 0.9)):.3g}"), 1 + Decimal(dice.whole(1, 99)) / 100
    (under, log_under), over = between(loss.frozen, -np.inf, float(cap)), loss.frozen.sf(float(cap))
    at_cap = points([float(cap)], [1])
    kind, law, log_evidence = dice.pick(
        [
            ("at_most", blended([1 - over, over], [under, at_cap]), 0.0),
            ("below", under, log_under),
            ("at_least", at_cap, np.log(over)),
        ]
    )
    nodes = {"x": f"min({loss.text}, {float(cap)})", "y": f"{load} * x"}
    return Case(nodes, {"x": law}, {"y": {kind: float(load * cap)}}, log_evidence)


KINDS = (same_as_parent, own_argument, decimals, loaded_cap)
