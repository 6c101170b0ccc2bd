"""Random reinsurance programmes on one list of claims, against plain simulation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from calibration.case import Case
from calibration.families import Dice, rounded
from calibration.laws import Array, simulated

#: Years of plain simulation, which judge a few parts in a thousand.
YEARS, FINEST = 200_000, 3e-3
BFE = ("bfe",)


class Book:
    """A list of claims with its causes, as nodes and as simulated years."""

    def __init__(self, dice: Dice) -> None:
        self.nodes: dict[str, str] = {}
        count, counts = self._counts(dice, dice.size(0.3, 12))
        self._year = np.repeat(np.arange(YEARS), counts)
        size, self.claims = _sizes(dice, len(self._year))
        self.nodes |= {"claims": f"Claims({count}, {size})", "gross": "sum(claims)"}
        self.years = {"gross": self.total(self.claims)}

    def total(self, terms: Array) -> Array:
        return np.bincount(self._year, terms, YEARS)

    def largest(self) -> Array:
        found = np.zeros(YEARS)
        np.maximum.at(found, self._year, self.claims)
        return found

    def add_tower(self, dice: Dice, layers: int) -> None:
        """Layers with reinstatements, and perhaps an annual deductible or only a share placed."""
        attach, ceded = dice.pick([50, 100, 125]), np.zeros(YEARS)
        for number in range(layers):
            limit = attach * dice.pick([0.5, 1, 2])
            annual, deductible = limit * dice.pick([1, 2, 4]), limit * dice.pick([0, 0, 0.5])
            share = dice.pick([1, 1, 0.85])
            each = f"sum(layer(claims, limit={limit}, attach={attach}))"
            self.nodes[f"layer{number}"] = f"{share} * layer({each}, limit={annual}, attach={deductible})"
            ceded += share * np.clip(self.total(np.clip(self.claims - attach, 0, limit)) - deductible, 0, annual)
            attach += limit + dice.pick([0, 0, 50])
        self.nodes |= {"ceded": " + ".join(f"layer{number}" for number in range(layers)), "net": "gross - ceded"}
        self.years |= {"ceded": ceded, "net": self.years["gross"] - ceded}

    def case(self, names: list[str], evidence: dict[str, dict[str, float]] | None = None, kept: Array = True) -> Case:
        # Sums that are equal but for rounding are one point mass.
        truth = {name: simulated(np.round(self.years[name][np.broadcast_to(kept, YEARS)], 8)) for name in names}
        return Case(self.nodes, truth, evidence or {}, methods=BFE, finest=FINEST)

    def _counts(self, dice: Dice, mean: float) -> tuple[str, Array]:
        rng, shape, trials = dice.rng, dice.size(1, 10), int(2 * mean + 2)
        match dice.pick(["Poisson", "Poisson", "weather", "negative binomial", "binomial", "lognormal"]):
            case "weather":
                self.nodes["year"] = "Categorical(calm=0.8, stormy=0.2)"
                rates = np.where(rng.random(YEARS) < 0.8, mean, 2 * mean)
                return f"Poisson(switch(year, calm={mean}, stormy={2 * mean}))", rng.poisson(rates)
            case "negative binomial":
                chance = rounded(shape / (shape + mean))
                return f"NegativeBinomial({shape}, {chance})", rng.negative_binomial(shape, chance, YEARS)
            case "binomial":
                return f"Binomial({trials}, 0.4)", rng.binomial(trials, 0.4, YEARS)
            case "lognormal":
                self.nodes["rate"] = f"LogNormal(log({mean}), 0.3)"
                return "Poisson(rate)", rng.poisson(rng.lognormal(np.log(mean), 0.3, YEARS))
        return f"Poisson({mean})", rng.poisson(mean, YEARS)


def _sizes(dice: Dice, number: int) -> tuple[str, Array]:
    rng, shape, sigma, cap = dice.rng, dice.size(1.2, 3), dice.size(0.5, 1), dice.pick([500, 1000, 2000])
    choices: list[tuple[str, Callable[[], Array]]] = [
        (f"min(Lomax({shape}, 120), {cap})", lambda: np.minimum(120 * rng.pareto(shape, number), cap)),
        (f"LogNormal(4.2, {sigma})", lambda: rng.lognormal(4.2, sigma, number)),
        (f"Gamma({sigma}, 150)", lambda: rng.gamma(sigma, 150, number)),
        (f"min(Pareto({shape}, 40), {cap})", lambda: np.minimum(40 + 40 * rng.pareto(shape, number), cap)),
    ]
    text, draw = dice.pick(choices)
    return text, draw()


def tower(dice: Dice) -> Case:
    book = Book(dice)
    book.add_tower(dice, dice.pick([1, 2, 3, 4]))
    return book.case(["ceded", "net"])


def treaty_given_a_total(dice: Dice) -> Case:
    """One of gross, ceded and net, given that another of them or the largest claim was high."""
    book = Book(dice)
    book.add_tower(dice, 1)
    book.nodes["worst"], book.years["worst"] = "max(claims)", book.largest()
    seen, asked = dice.pick([("gross", "ceded"), ("gross", "net"), ("worst", "net"), ("net", "ceded")])
    bound = rounded(np.quantile(book.years[seen], dice.real(0.75, 0.9)) * 0.99 + 0.123)
    return book.case([asked], {seen: {"above": bound}}, book.years[seen] > bound)


def franchise_and_stop_loss(dice: Dice) -> Case:
    """A franchise with an annual limit, a fee for each large claim, and a stop loss on what is left."""
    book, franchise, annual = Book(dice), dice.pick([60, 150]), dice.pick([300, 1000])
    paid = np.minimum(book.total(np.where(book.claims > franchise, np.minimum(book.claims, 300), 0)), annual)
    cost = book.years["gross"] - paid + 20 * book.total(book.claims > 300)
    stop = rounded(np.quantile(cost, 0.9) + 1)
    book.nodes["paid"] = f"min(sum(where(claims > {franchise}, min(claims, 300), 0)), {annual})"
    book.nodes["kept"] = f"min(gross - paid + 20 * sum(claims > 300), {stop})"
    book.years["kept"] = np.minimum(cost, stop)
    return book.case(["kept"])


KINDS = (tower, treaty_given_a_total, franchise_and_stop_loss)
