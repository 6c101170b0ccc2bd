"""A claims file, saved in many ways, gives the same numbers or a message that names the cause."""

import re
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyddbp as bp
from pyddbp._io.data import read_column

CLEAN = "Date,Région,Loss\n1980-01-03,Zürich,1683.75\n1980-01-14,Genève,2.5\n1980-02-05,Köln,12500\n"
LOSSES = [1683.75, 2.5, 12500.0]


@pytest.fixture
def read(tmp_path):
    def read(content, column="Loss", **options):
        path = tmp_path / "claims.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_column(path, column, **options).tolist()

    return read


VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Fire claims, 1980\n\n" + CLEAN,
    "title like the heading": "Loss,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "capitals": CLEAN.upper(),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>" ', CLEAN),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": re.sub(r"(\d)\n", r"\1,\n", CLEAN),
    "line break in a cell": CLEAN.replace("Köln", '"Köln\nDeutz"'),
    "padding": CLEAN.replace("Köln", "Köln\0"),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("column", ["Loss", 2])
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_result(read, variant, column):
    assert read(VARIANTS[variant], column) == LOSSES


@pytest.mark.parametrize(
    "cells",
    [
        ("1,683.75", "2.5", "12,500"),
        ("1.683,75", "2,5", "12.500"),
        ("1 683,75", "2,50", "12\N{NO-BREAK SPACE}500"),
        ("1'683.75", "2.5", "12\N{RIGHT SINGLE QUOTATION MARK}500"),
        ("$1,683.75", "$2.50", "$12,500.00"),
        ("1.683,75 €", "2,50 €", "12.500,00 €"),
        ("1.68375E+03", "+2.5", "'12500"),
        ("168375%", "250 %", "1250000%"),
    ],
)
def test_spellings_of_numbers(read, cells):
    assert read("Id;Loss\n" + "".join(f"a;{cell}\n" for cell in cells)) == LOSSES
    assert read("Id,Loss\n" + "".join(f'a,"{cell}"\n' for cell in cells)) == LOSSES
    assert read("Loss\n" + "\n".join(cells)) == LOSSES


@pytest.mark.parametrize("cell", ["-4.5", "\N{MINUS SIGN}4.5", "(4.5)", "4.5-", "-$4.5", "$-4.5", "($4.5)", "- 4.5"])
def test_spellings_of_a_negative_number(read, cell):
    assert read(f"Loss\n{cell}\n1\n") == [-4.5, 1]


def test_indian_grouping(read):
    assert read("Id;Loss\na;12,34,567.5\n") == [1234567.5]


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("Id;Loss\na;950\nb;1.234\n", [950, 1.234], [950, 1234]),
        ("Id;Loss\na;950\nb;1,234\n", [950, 1234], [950, 1.234]),
        ('Id,Loss\na,950\nb,"1,234"\n', [950, 1234], [950, 1.234]),
        ("Id\tLoss\na\t950\nb\t1.234\n", [950, 1.234], [950, 1234]),
        ("Loss\n950\n1.200\n", [950, 1.2], [950, 1200]),
    ],
)
def test_an_ambiguous_mark_is_settled_by_an_option(read, content, point, comma):
    with pytest.raises(bp.ModelError, match=r"line 3.*'1[.,]2\d\d' is ambiguous.*decimal="):
        read(content)
    assert (read(content, decimal="."), read(content, decimal=",")) == (point, comma)


def test_another_column_settles_the_mark(read):
    assert read("Loss;Share\n1.234;0,5\n950;0,25\n") == [1234, 950]


@pytest.mark.filterwarnings("ignore:.*may mark thousands")
def test_dates_and_codes_do_not_settle_the_mark(read):
    assert read("Id,Loss\n123.456.789,1.234\n") == [1.234]
    with pytest.raises(bp.ModelError, match="ambiguous"):
        read("Month;Time;Loss\n11.1980;12.30;1.234\n")


def test_three_decimals_in_a_plain_file_are_decimals(read):
    with pytest.warns(bp.DataWarning, match="may mark thousands"):
        assert read("Id,Loss\na,1.234\nb,950\n") == read("Loss\n1.234\n950\n") == [1.234, 950]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("d,x,", "line 5, column 'Loss': '' is blank.*missing='skip'"),
        ("d,x", "line 5, column 'Loss': '' is blank"),
        ("d,x,NA", "line 5.*'NA' is not a number"),
        ("d,x,nan", "line 5.*'nan' is not a number"),
        ("d,x,1e999", "line 5.*too large"),
        ("d,x,1_000", "line 5.*not a number"),
        ("d,x,1 2", "line 5.*not a number"),
        ("d,x,1,234.5", r"line 5.*4 cells.*skip=\[5\]"),
        ('d,x,"2,5"', "line 5.*does not fit the decimal mark"),
        ('d,"x,3\ne,y,4', "line 5.*quotation marks"),
        ('d,",3\ne,",4', "line 5.*takes in the row"),
        ("Total,,14186.25", r"line 5.*looks like a total.*skip=\[5\]"),
        (",Summe,14186.25", "line 5.*looks like a total"),
        (",,14186.25", "line 5.*looks like a total"),
        ("Subtotal,,14186.25\nd,x,1", "line 5.*looks like a total"),
    ],
)
def test_no_row_is_dropped_silently(read, row, message):
    with pytest.raises(bp.ModelError, match=message):
        read(f"{CLEAN}{row}\n")


def test_rows_are_dropped_on_request(read):
    assert read(CLEAN + "d,x,\ne,x,n/a\nTotal,,14186.25\n", missing="skip", skip=[7]) == LOSSES


def test_a_total_loss_is_an_observation(read):
    assert read("Kind,Loss\npartial,3\ntotal,50\npartial,4\ntotal,70\n") == [3, 50, 4, 70]


def test_an_unlabelled_total_of_many_rows_is_noticed(read):
    with pytest.raises(bp.ModelError, match=r"line 22.*looks like a total"):
        read("Loss\n" + "\n".join(map(str, [*range(1, 21), 210])))


def test_a_short_row_passes_only_if_no_number_can_have_slipped(read):
    assert read("Id,Loss,Note\na,1,fire\nb,2\n") == [1, 2]
    with pytest.raises(bp.ModelError, match=r"line 3.*2 cells"):
        read("Id,Loss,Paid\na,1,7\n2,8\n")


def test_a_damaged_first_row_is_not_taken_for_a_header(read):
    assert read("5\n6\n", 0) == [5, 6]
    for content in ("NA\n5\n6\n", "Loss\n5x\n6\n"):
        with pytest.raises(bp.ModelError, match="not a number"):
            read(content, 0)


def test_two_columns_or_decimal_commas(read):
    with pytest.raises(bp.ModelError, match=r"line 1.*ambiguous"):
        read("1,5\n2,25\n", 0)
    assert read("1,5\n2,25\n", 0, delimiter=";") == [1.5, 2.25]


def test_currencies_are_not_mixed(read):
    with pytest.raises(bp.ModelError, match=r"line 3.*another currency"):
        read("Loss\n$5\n€6\n")


@pytest.mark.parametrize(("heading", "encoding"), [("Schäden", "cp1252"), ("Убыток", "cp1251"), ("損失", "cp932")])
def test_the_heading_is_found_in_any_code_page(read, heading, encoding):
    assert read(f"Id,{heading}\na,5\n".encode(encoding), heading) == [5]


def test_accents_may_be_separate_characters(read):
    assert read(unicodedata.normalize("NFD", "Schäden\n5\n"), "Schäden") == [5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"column": "Amount"}, "no column 'Amount'.*'Date', 'Région', 'Loss'"),
        ("Id,Net Loss\na,1\n", {}, "no column 'Loss'"),
        ("Loss,Loss\n1,2\n", {}, "2 columns are called 'Loss'.*0 or 1"),
        (CLEAN, {"column": 7}, "no numbers in column 7"),
        (CLEAN, {"column": -1}, "not a column"),
        ("Loss\n", {}, "no values"),
        ("", {}, "no data"),
        (b"\x89PNG\0\0\0\0\1\1\1", {}, "not a text file"),
        (b"\xd0\xcf\x11\xe0", {}, r"\.xls format"),
        (CLEAN, {"sep": ";"}, "no option 'sep'.*delimiter"),
        (CLEAN, {"encoding": "martian"}, "'martian' is not known"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"decimal": ";"}, "decimal=';'"),
        (CLEAN, {"delimiter": ";;"}, "one character"),
        (CLEAN, {"skip": "last"}, "skip='last'"),
        (CLEAN, {"sheet": "a"}, "not an xlsx workbook"),
    ],
)
def test_bad_requests(read, content, options, message):
    with pytest.raises(bp.ModelError, match=message):
        read(content, **options)


def test_a_missing_file_a_folder_and_a_huge_file(tmp_path):
    with pytest.raises(bp.ModelError, match="cannot read the file"):
        read_column(tmp_path / "none.csv", "Loss")
    with pytest.raises(bp.ModelError, match="not a regular file"):
        read_column(tmp_path, "Loss")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**29 + 1)
    with pytest.raises(bp.ResourceLimitError, match="the limit is"):
        read_column(tmp_path / "huge.csv", "Loss")


def test_a_long_file_names_the_right_line(read):
    losses = np.random.default_rng(1).lognormal(size=5000).tolist()
    rows = [f'"a, b",{loss}' if index % 2000 == 0 else f"a,{loss}" for index, loss in enumerate(losses)]
    assert read("\n".join(["Id,Loss", *rows])) == losses
    for damaged in ("a,?", "a,1,2", "a"):
        with pytest.raises(bp.ModelError, match="line 4002"):
            read("\n".join(["Id,Loss", *rows[:4000], damaged, *rows[4000:]]))


@pytest.mark.filterwarnings("ignore:.*looks like a total")
@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    cents=st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=6),
    marks=st.sampled_from([".", ".,", ". ", ".'", ",", ",.", ", "]),
    delimiter=st.sampled_from(",;\t"),
    digits=st.integers(0, 4),
)
def test_a_column_is_right_or_refused(tmp_path_factory, cents, marks, delimiter, digits):
    spelled = [f"{value / 100:,.{digits}f}" for value in cents]
    cells = [text.translate({ord("."): marks[0], ord(","): marks[1:]}) for text in spelled]
    path = tmp_path_factory.getbasetemp() / "property.csv"
    path.write_text(f"Id{delimiter}Loss\n" + "".join(f'a{delimiter}"{cell}"\n' for cell in cells))
    expected = [float(text.replace(",", "")) for text in spelled]
    assert read_column(path, "Loss", decimal=marks[0]).tolist() == expected
    if digits in (1, 2, 4):
        assert read_column(path, "Loss").tolist() == expected
