"""Totals and second headings are refused or warned of, with their lines, and ordinary rows are read in silence."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyddbp as bp


def read(folder, rows, heading="Loss", **options):
    """The values, or None if the file is refused, and what was said."""
    (folder / "claims.csv").write_text(rows.replace("/", "\n"), encoding="utf-8")
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            values = bp.column(folder / "claims.csv", heading, **options).tolist()
        except bp.ModelError as error:
            return None, str(error)
    assert all(warning.category is bp.DataWarning and warning.filename == __file__ for warning in said)
    return values, " ".join(str(warning.message) for warning in said)


def following_advice(folder, rows, heading="Loss"):
    """The values once every line that a message names is skipped."""
    values, said = read(folder, rows, heading)
    assert said
    for _ in range(4):
        if said:
            skip = [int(line) for line in re.search(r"skip=\[([\d, ]+)\]", said)[1].split(",")]
            values, said = read(folder, rows, heading, skip=skip)
    assert not said
    return values


CLAIMS = [100, 250, 50, 70, 30, 20]
FIRST, SECOND = "A,100/B,250/C,50", "D,70/E,30/F,20"
NOT_DATA = {
    "total below": f"Id,Loss/{FIRST}/{SECOND}/TOTAL:,520",
    "total above": f"Id,Loss/Total,520/{FIRST}/{SECOND}",
    "total in Japanese": f"Id,Loss/{FIRST}/{SECOND}/合計,520",
    "total with an unknown word": f"Id,Loss/{FIRST}/{SECOND}/Kokku,520",
    "total above with an unknown word": f"Id,Loss/Group,520/{FIRST}/{SECOND}",
    "total loss that is a total": f"Id,Loss/{FIRST}/{SECOND}/Total loss,520",
    "total that has gone stale": f"Id,Loss/{FIRST}/{SECOND}/Total,495",
    "total of rounded rows": f"Id,Loss/{FIRST}/{SECOND}/,521",
    "total in one column": "Loss/100/250/50/70/30/20/520",
    "all years": f"Id,Loss/{FIRST}/{SECOND}/All years,520",
    "statistics": f"Id,Loss/{FIRST}/{SECOND}/Total,520/Average,86.67/Max,250/Count,6",
    "average alone": f"Id,Loss/{FIRST}/{SECOND}/Mean,86.7",
    "subtotals": f"Id,Loss/{FIRST}/Fire Total,400/{SECOND}/Motor Total,120/Grand Total,520",
    "subtotals above": f"Id,Loss/Total fire,400/{FIRST}/Total motor,120/{SECOND}",
    "one subtotal": f"Id,Loss/{FIRST}/Sub-total,400/{SECOND}",
    "subtotals with no label": f"Id,Loss/{FIRST}/,400/{SECOND}/,120",
    "subtotals in German": f"Id,Loss/{FIRST}/2022 Ergebnis,400/{SECOND}/2023 Ergebnis,120/Gesamtergebnis,520",
    "subtotals together": f"Id,Loss/{FIRST}/{SECOND}/Total fire,180/Total motor,340/Total,520",
    "subtotal of one row": "Id,Loss/A,100/Total A,100/B,250/C,50/Total B,300/D,70/E,30/F,20/Total C,120",
    "subtotals in a second column": "Y,Id,Loss/1,A,100/1,B,250/1,C,50/1,All,400/2,D,70/2,E,30/2,F,20/2,All,120",
    "pivot table": f"Row Labels,Loss/Fire,400/{FIRST}/Motor,120/{SECOND}/Grand Total,520",
    "pivot table with subtotals below": f"Id,Loss/{FIRST}/Fire,400/{SECOND}/Motor,120",
    "pivot table with a group of one": "Id,Loss/Hail,100/A,100/Fire,300/B,250/C,50/Motor,120/D,70/E,30/F,20",
    **{
        f"units {units}": f"Id,Loss/,{units}/{FIRST}/{SECOND}"
        for units in ("$000", "£'000", "000", "(000s)", "€m", "EUR", "in thousands", "1000 EUR", "TEUR", "x1000")
    },
    "column numbers": f"Id,Loss/(1),(2)/{FIRST}/{SECOND}",
    "plain column numbers": f"Id,Loss/1,2/{FIRST}/{SECOND}",
    "column numbers turned negative": f"Id,Loss/-1,-2/{FIRST}/{SECOND}",
    "a year that is called one": f"Id,Loss/Accident year,2023/{FIRST}/{SECOND}",
    "a year below the heading": f"Id,Loss/,2023/{FIRST}/{SECOND}",
    "a heading over two years": "Id,Loss,/No,2023,2024/" + f"{FIRST}/{SECOND}/".replace("/", ",7/"),
    "a heading over periods": "Id,Loss,/,12,24/" + f"{FIRST}/{SECOND}/".replace("/", ",7/"),
}


@pytest.mark.parametrize("kind", NOT_DATA)
def test_the_advice_leads_to_the_claims(tmp_path, kind):
    assert following_advice(tmp_path, NOT_DATA[kind]) == CLAIMS


@pytest.mark.parametrize("top", ["Id,2023,2024", "Id,2024,2023", "0,1,2", "Origin,12,24", ",0,1"])
def test_headings_that_are_numbers(tmp_path, top):
    assert following_advice(tmp_path, f"{top}/" + f"{FIRST}/{SECOND}/".replace("/", ",7/"), 1) == CLAIMS


def test_a_heading_that_is_a_number_comes_again(tmp_path):
    assert following_advice(tmp_path, f"Id,2023/{FIRST}/Id,2023/{SECOND}", "2023") == CLAIMS


ORDINARY = [
    "Id,Loss/A,100/B,200/C,300",
    "Loss/1/2/3/4/5/6",
    "Loss/1/1/2/3/5/8/13/21",
    "Loss/1/2/4/8/16/32",
    "Loss/5/5/5/5",
    "Loss/100/100/250/250",
    "Loss/0/0/0",
    "Loss/0.5/0.25/0.15/0.1",
    "Loss/2023/2024/2025",
    "Id,Loss/1,2/2,350/3,400",
    "Id,Loss/A,2023/B,150/C,90",
    "Id,Loss/A,1000/B,150/C,90",
    "Id,Loss,Paid/1,2,3/2,350,7/3,400,9",
    "Id,Type,Loss/A,Partial,100/B,Partial,250/C,Total,350",
    "Id,Type,Loss/A,Fire,100/B,Hail,250/C,Constructive total loss,9000",
    "Type,Loss/Total loss,9000/Fire,100/Total theft,7000",
    "Id,Type,Loss/A,Total loss,800/B,Hail,250/C,Hail,50/D,Total loss,300/E,Total loss,4000",
    "Id,Insured,Loss/A,Max Berg,100/B,Ann,250/C,Sum Ting Ltd,75/D,Total SA,900",
    "Cover,Loss/Fire,100/All risks,250/General average,75",
    "Id,Note,Loss/A,late,100/B,paid,250/C,,350",
]


@pytest.mark.parametrize("rows", ORDINARY)
def test_ordinary_rows_are_read_in_silence(tmp_path, rows):
    place = rows.split("/")[0].split(",").index("Loss")
    assert read(tmp_path, rows) == ([float(row.split(",")[place]) for row in rows.split("/")[1:]], "")


def test_random_claims_are_seldom_doubted(tmp_path):
    random = np.random.default_rng(7)
    kinds = (
        lambda size: random.lognormal(5, 2, size).round(2),
        lambda size: random.lognormal(4, 1.5, size).round(),
        lambda size: np.sort(random.pareto(1, size) * 10).round(1),
        lambda size: np.where(random.random(size) < 0.6, 500 * random.integers(1, 6, size), random.gamma(1, 900, size)),
        lambda size: (random.pareto(1, size) * 10 + 10).round() * 1.047123,
        lambda size: random.poisson(2, size),
        lambda size: random.choice([10, 25, 50, 100, 250, 500], size) * 1000,
        lambda size: random.normal(0, 50, size).round(),
    )
    samples = [kind(size) for kind in kinds for size in (3, 5, 8, 15, 40, 300) for _ in range(8)]
    outcomes = [read(tmp_path, "/".join(["Loss", *map(str, sample)])) for sample in samples]
    assert all(values is not None for values, _ in outcomes)
    assert sum(bool(said) for _, said in outcomes) <= 0.01 * len(samples)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    seed=st.integers(0, 1000),
    sizes=st.lists(st.integers(2, 300), min_size=2, max_size=5),
    label=st.sampled_from(["Total {}", "", "{}"]),
    above=st.booleans(),
    digits=st.sampled_from([0, 2]),
)
def test_subtotals_are_found_wherever_they_stand(tmp_path_factory, seed, sizes, label, above, digits):
    random, rows, claims = np.random.default_rng(seed), ["Id,Loss"], []
    for group, size in enumerate(sizes):
        losses = random.lognormal(8, 1, size)
        own = [f"claim,{loss:.{digits}f}" for loss in losses]
        claims += [float(row[6:]) for row in own]
        own.insert(0 if above else size, f"{label.format(2020 + group)},{losses.sum():.{digits}f}")
        rows += own
    assert following_advice(tmp_path_factory.getbasetemp(), "/".join(rows)) == claims


@pytest.mark.parametrize(
    ("rows", "claims"),
    [
        ("Year,Loss/2021,100/2022,200/2021-22,300", [100, 200]),
        ("Id,Loss/Fire,300/A,100/B,200/Motor,150/C,50/D,100", [100, 200, 50, 100]),
    ],
)
def test_totals_of_round_amounts(tmp_path, rows, claims):
    assert following_advice(tmp_path, rows) == claims


def test_subtotals_within_subtotals(tmp_path):
    rows = "Id,Loss/North,1000.75/Fire,400.5/A,150.25/B,250.25/Hail,600.25/C,512/D,88.25"
    rows += "/South,333.1/Fire,300/E,123.45/F,176.55/Hail,33.1/G,20.05/H,13.05"
    assert "looks like a total" in read(tmp_path, rows)[1]
