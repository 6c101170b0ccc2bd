"""Rows that sum up other rows. Read as an observation, one would pass for the largest claim of all.

A word is not proof, since a claim may be a total loss. Nor is arithmetic, since 100, 200, 300 may be three claims.
The two together are, and arithmetic alone is worth a warning when it is unlikely to be chance.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyddbp._io.table import filled, tidy
from pyddbp._io.text import as_western, shown
from pyddbp._types import Array

_TOTAL = (
    r"(?:(?:grand|sub|sous|del|zwischen|gesamt|eind)\W?)?(?:tota(?:l[est]?|les|al|ux)|sum(?:m?[ae])?|som(?:me|a))"
    r"|gesamt(?:ergebnis|betrag)?|insgesamt|i alt|yhteensä|razem|celkem|összesen|toplam|итого|всего"
    r"|[合小総总總][计計]|[합소총]계"
)
_STATISTIC = (
    r"average|avg|mean|median|max(?:imum)?|min(?:imum)?|count|std?\W*dev\w*|standard deviation|mittelwert|moyenne"
)
_SUMMARY = re.compile(rf"\W*(?:(?:{_TOTAL}|average|mean)\b.*|.* (?:{_TOTAL}|average)|{_STATISTIC})\W*")
_BARE_SUMMARY = re.compile(rf"[\W\d]*(?:{_TOTAL}|{_STATISTIC})[\W\d]*")
#: These name kinds of claim and of cover as well as totals, so they count only where the arithmetic agrees.
_EITHER = re.compile(
    r".*\b(?:total\W(?:loss|theft|disab|write|perm|destr)|(?:permanent|temporary|perte|perda|pérdida) total"
    r"|sum (?:insured|assured|at risk)|(?:general|particular) average).*"
    r"|\W*(?:all|alle|tous|toutes|todos|overall|combined|aggregate|cumulative|portfolio|whole|full year|ytd)\b.*"
    r"|.*\b(?:result|ergebnis)\W*"
)
_LETTERS, _DIGITS = re.compile(r"[^\W\d_]+"), re.compile(r"\d+")
_PARTIAL = re.compile(r"(?:par[tc]ial|partiel|parzial|teilschaden).*")

#: Totals stand at the ends of a table or are among its largest values. Only so many of those rows are read for words.
_AT_EACH_END, _LARGEST = 50, 200
#: How rare by chance a pattern must be. One that leaves rows over could have been found in many more ways.
_RARE_IF_WHOLE, _RARE_IF_PARTIAL = 0.02, 1e-4
#: The sum of this many rows is too long to be chance.
_LONG_SUM = 10
#: A total that is named may be shown to fewer digits than the rows that it sums.
_NAMED_TOLERANCE = 1e-3
#: The share of a total that rounding may explain. Among small counts, a slack of one or two would let anything pass.
_MOST_ROUNDING = 0.02
_SMALL_COUNT = 30
_MOST_DECIMALS = 9


class TotalRows(NamedTuple):
    positions: list[int]
    reason: str
    are_certain: bool


def names_total(cell: str) -> bool:
    return re.fullmatch(rf"(?:{_TOTAL})\W*", cell.casefold()) is not None


def rows_to_inspect(values: Array) -> list[int]:
    count = len(values)
    if count <= 2 * _AT_EACH_END + _LARGEST:
        return list(range(count))
    largest = np.argpartition(np.abs(values), -_LARGEST)[-_LARGEST:].tolist()
    return sorted({*range(_AT_EACH_END), *largest, *range(count - _AT_EACH_END, count)})


def find_totals(values: Array, rows: Mapping[int, list[str]]) -> TotalRows | None:
    """`rows` has, for the positions of `rows_to_inspect`, the cells of the other columns."""
    if len(values) < 2 or not values.any():
        return None
    with np.errstate(all="ignore"):
        sums = _Sums(values)
        odd = _odd_rows(rows)
        return _named(sums, rows, odd) or _set_apart(sums, rows, odd) or sums.grand_total() or sums.subtotals()


def _odd_rows(rows: Mapping[int, list[str]]) -> set[int]:
    """The rows with a gap in a column that most rows fill."""
    columns = {position: set(filled(cells)) for position, cells in rows.items()}
    counts = Counter(column for each in columns.values() for column in each)
    usual = {column for column, count in counts.items() if 2 * count > len(rows)}
    return {position for position, each in columns.items() if not usual <= each}


def _named(sums: _Sums, rows: Mapping[int, list[str]], odd: set[int]) -> TotalRows | None:
    counts = Counter(cell for cells in rows.values() for cell in cells)
    words = {cell: tidy(as_western(cell[:80])).casefold() for cell in counts if _LETTERS.search(cell)}
    either = {cell for cell, word in words.items() if _EITHER.fullmatch(word)}
    plain = {cell for cell, word in words.items() if _SUMMARY.fullmatch(word)} - either
    if any(map(_PARTIAL.fullmatch, words.values())):  # Beside 'Partial', 'Total' is a kind of claim.
        kinds = {column for row in rows.values() for column, cell in enumerate(row) if _PARTIAL.match(cell.casefold())}
        rows = {at: [c for i, c in enumerate(row) if at in odd or i not in kinds] for at, row in rows.items()}

    def bearing(labels: set[str]) -> dict[int, str]:
        return {at: label for at, cells in rows.items() for label in cells if label in labels} if labels else {}

    def leads(at: int, label: str) -> bool:
        return rows[at].index(label) == filled(rows[at])[0]

    for labels in (plain | either, plain):
        if (named := bearing(labels)) and sums.explain(list(named)):
            at, label = next(iter(named.items()))
            is_sure = len(named) > 1 or label in plain or leads(at, label)
            return TotalRows(list(named), f"its row says {shown(label)} and the figures agree", is_sure)
    for at, label in reversed(named.items()):
        if at in odd or (counts[label] == 1 and (leads(at, label) or _BARE_SUMMARY.fullmatch(words[label]))):
            return TotalRows([at], f"its row says {shown(label)}", at == len(sums.values) - 1 and leads(at, label))
    return None


def _set_apart(sums: _Sums, rows: Mapping[int, list[str]], odd: set[int]) -> TotalRows | None:
    """With no word for it, a total shows in the first column: by a gap, or by a label such as 2020-23 among years."""
    unlabelled = sorted(at for at in odd if not rows[at][0].strip())
    if unlabelled and sums.explain(unlabelled, named=False):
        return TotalRows(unlabelled, "it is their sum and its row has no label", unlabelled[-1] == len(sums.values) - 1)
    shapes = {at: _LETTERS.sub("a", _DIGITS.sub("9", cells[0].strip())) for at, cells in rows.items()}
    usual = Counter(shapes.values()).most_common(1)[0][0]
    unlike = [at for at in shapes if shapes[at] != usual]
    if "9" in usual and 0 < 2 * len(unlike) < len(rows) and sums.explain(unlike, named=False):
        return TotalRows(unlike, f"it is their sum and its label {shown(rows[unlike[0]][0])} is unlike theirs", False)
    return None


class _Sums:
    """Tells whether values are sums of others, allowing for the rounding of what a spreadsheet shows."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._noise = 1e-13 * float(np.abs(values).sum())
        #: The last digit shown, or 0 if the values have every digit.
        self._unit = 0.0
        for decimals in range(_MOST_DECIMALS + 1):
            scaled = values * 10.0**decimals
            if np.abs(scaled).max() < 2**52 and np.allclose(scaled, np.rint(scaled), rtol=1e-14, atol=0):
                self._unit = 10.0**-decimals
                break

    def _step(self, values: Array) -> float:
        """What these values are all multiples of. Round amounts add up to one another by chance far more often."""
        if not self._unit:
            return self._noise
        return self._unit * float(np.gcd.reduce(np.rint(values / self._unit).astype(np.int64)))

    def _slack(self, total: Array | float, count: Array | int) -> Array:
        """More than three standard deviations of the rounding in a sum and its terms."""
        return np.minimum(self._unit * np.sqrt(count + 1), _MOST_ROUNDING * np.abs(total)) + self._noise

    def explain(self, marked: list[int], *, named: bool = True) -> bool:
        """Whether most of the marked rows sum up the rows above them, those below them, or all the others."""
        values, rest = self.values, np.delete(self.values, marked)
        if np.count_nonzero(rest) < 2:
            return False

        def is_sum(value: float, terms: Array) -> bool:
            slack = max(float(self._slack(value, len(terms))), named * _NAMED_TOLERANCE * abs(value))
            return bool(value != 0 and len(terms) > (len(marked) == 1) and abs(value - terms.sum()) <= slack)

        statistics = [rest.mean(), np.median(rest), rest.max(), rest.min(), rest.std(ddof=1), len(rest)]
        summaries = np.array(statistics if named and len(marked) > 1 else [])
        edges = [-1, *marked, len(values)]
        explained = sum(
            any(is_sum(values[at], terms) for terms in (values[before + 1 : at], values[at + 1 : after], rest))
            or bool(np.isclose(values[at], summaries, rtol=_NAMED_TOLERANCE, atol=0).any())
            for before, at, after in zip(edges, marked, edges[2:], strict=False)
        )
        # Totals by class may stand together, with or without a grand total.
        together = named and len(marked) > 1 and any(is_sum(values[marked].sum() / times, rest) for times in (1, 2))
        return 2 * explained > len(marked) or together

    def grand_total(self) -> TotalRows | None:
        """The first or last value, if it is the sum of the others, or of the others with their subtotals taken out."""
        values, step = self.values, self._step(self.values)
        if values.max() < 100 * values.sum() and round(values.sum(), 9) in (1, 100):
            return None  # These are shares, of which one may well be a half.
        for at in (len(values) - 1, 0):
            count, others = int(np.count_nonzero(values)) - 1, values.sum() - values[at]
            for levels in range(1, min(3, max(count // 3, int(count > 1))) + 1):
                gap = abs(values[at] - others / levels)
                chance = (2 * gap + step) / abs(values[at]) * levels**4 / count**2
                if (
                    gap <= max(self._slack(values[at], count), 1e-5 * abs(values[at]))
                    and chance < _RARE_IF_WHOLE / levels**2
                ):
                    reason = "it is the sum of the others" + (", which hold subtotals" if levels > 1 else "")
                    return TotalRows(
                        [at],
                        reason,
                        at > 0 and levels == 1 and count >= _LONG_SUM and gap <= max(self._unit / 2, self._noise),
                    )
        return None

    def subtotals(self) -> TotalRows | None:
        """Values that are each the sum of a run of rows beside them, as in a pivot table."""
        last, rises = len(self.values) - 1, np.diff(self.values)
        if rises.min() >= 0 or rises.max() <= 0:
            return None  # The row after a subtotal starts low again.
        if found := self._closing_runs(self.values):
            return TotalRows(found, "it is the sum of the rows just above it", False)
        if found := self._closing_runs(self.values[::-1]):
            return TotalRows([last - at for at in reversed(found)], "it is the sum of the rows just below it", False)
        return None

    def _closing_runs(self, values: Array) -> list[int]:
        """The rows that close a run with its sum, unless so many such runs may well be chance."""
        running = np.cumsum(values) - values
        order = np.argsort(running, kind="stable")
        rising, wanted = running[order], running - values
        nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted)
        starts, gaps = order[nearest], np.abs(rising[nearest] - wanted)
        lengths = np.arange(len(values)) - starts
        # The running sum moves by the run's mean value at each row, and may land within the gap of any target.
        chances = (2 * gaps + self._step(values)) * lengths / np.abs(values)
        closers: list[int] = []
        for at in np.flatnonzero((lengths > 1) & (gaps <= self._slack(values, lengths)) & (chances < 1)).tolist():
            if not closers or starts[at] > closers[-1]:
                closers.append(at)
        if 2 * (lengths[closers] + 1).sum() < len(values):
            return []
        is_loose = np.ones(len(values), dtype=bool)
        twins = np.flatnonzero(values[1:] == values[:-1])  # A group of one row, and its subtotal.
        for at in closers:
            is_loose[starts[at] : at + 1] = False
            chances[at] = (2 * gaps[at] + self._step(values[starts[at] : at + 1])) * lengths[at] / abs(values[at])
        twins = twins[is_loose[twins] & is_loose[twins + 1]]
        found = closers
        if len(twins) <= len(closers):
            is_loose[twins] = is_loose[twins + 1] = False
            found = sorted([*closers, *(twins + 1).tolist()])
        loose, runs = int(is_loose.sum()), len(closers)
        if not loose and runs > 1:
            # Only among small counts do runs often fit end to end by chance.
            is_rare = np.log(chances[closers] / lengths[closers]).sum() < math.log(_RARE_IF_WHOLE)
            return found if is_rare or np.abs(values).max() > _SMALL_COUNT * self._unit else []
        placings = math.lgamma(loose + runs + 1) - math.lgamma(loose + 1) - math.lgamma(runs + 1)
        # A higher total stands beside a subtotal, so true runs leave few rows over unless the figures are exact.
        is_likely = loose <= runs or np.median(chances[closers]) * len(values) < 1
        return found if is_likely and np.log(chances[closers]).sum() + placings < math.log(_RARE_IF_PARTIAL) else []
