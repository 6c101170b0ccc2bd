"""Data in xlsx workbooks."""

import re
import sys
import zipfile

import pytest

import pyddbp as bp
from pyddbp._io.data import read_column, read_matrix, read_scenarios

openpyxl = pytest.importorskip("openpyxl")


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return save


def rewrite_sheet(path, old, new, member="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member], count = re.subn(old, new, members[member])
    assert count == 1
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_the_sheet_with_the_column_is_found(workbook):
    path = workbook(about=[["Claims"]], claims=[["Title"], [], ["Id", " loss "], ["a", 1.234], [], ["b", "2,5"]])
    assert read_column(path, "Loss").tolist() == [1.234, 2.5]


def test_two_sheets_need_a_choice(workbook):
    path = workbook(first=[["Loss"], [1]], second=[["Loss"], [2]])
    with pytest.raises(bp.ModelError, match=r"'first'.*'second'.*sheet="):
        read_column(path, "Loss")
    assert read_column(path, "Loss", sheet="Second").tolist() == [2]
    with pytest.raises(bp.ModelError, match=r"no sheet 'third'.*'first', 'second'"):
        read_column(path, "Loss", sheet="third")


def test_a_formula_needs_its_result(workbook):
    path = workbook(claims=[["Loss"], [3], ["=A2*4"]])
    with pytest.raises(bp.ModelError, match=r"row 3.*'=A2\*4' is a formula with no saved result"):
        read_column(path, "Loss", missing="skip")
    rewrite_sheet(path, rb"<v ?/>|<v></v>", b"<v>12</v>")
    assert read_column(path, "Loss").tolist() == [3, 12]


def test_a_wrong_stated_range_cuts_off_no_rows(workbook):
    path = workbook(claims=[["Loss"], [3], [5]])
    rewrite_sheet(path, b'ref="A1:A3"', b'ref="A1:A2"')
    assert read_column(path, "Loss").tolist() == [3, 5]


@pytest.mark.parametrize("cell", [True, None, "1.234"])
def test_cells_that_are_not_plainly_numbers(workbook, cell):
    with pytest.raises(bp.ModelError, match="sheet 'claims', row 3"):
        read_column(workbook(claims=[["Id", "Loss"], ["a", 1], ["b", cell]]), "Loss")


def test_a_matrix_away_from_the_corner(workbook):
    path = workbook(corr=[["Correlations"], [], [None, None, "a", "b"], [None, "a", 1], [None, "b", 0.5, 1]])
    values, labels = read_matrix(path)
    assert (values.tolist(), labels) == ([[1, 0.5], [0.5, 1]], ("a", "b"))


def test_a_zip_bomb_is_refused(workbook):
    path = workbook(claims=[["Loss"], [1]])
    rewrite_sheet(path, b"<sheetData>", b"<sheetData>" + b" " * 2**25)
    with pytest.raises(bp.ResourceLimitError, match="unpacks to"):
        read_column(path, "Loss")


def test_a_broken_workbook(workbook):
    path = workbook(claims=[["Loss"], [1]])
    rewrite_sheet(path, b"</sheetData>", b"<")
    with pytest.raises(bp.ModelError, match="not a readable xlsx workbook"):
        read_column(path, "Loss")


def test_the_missing_extra_is_named(workbook, monkeypatch):
    path = workbook(claims=[["Loss"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(bp.ModelError, match="pip install openpyxl"):
        read_column(path, "Loss")


def calculated(path, *results):
    """Give the formulas their results, one by one."""
    for result in results:
        rewrite_sheet(path, rb"(?s)\A(.*?)<v ?/>", rb"\g<1><v>%d</v>" % result)
    return path


@pytest.mark.parametrize("formula", ["=SUM(A2:A3)", "=A2+A3", "=SUBTOTAL(9,$A$2:$A$3)", "=SUBTOTAL(109,Claims[Loss])"])
def test_a_formula_shows_a_total(workbook, formula):
    with pytest.raises(bp.ModelError, match=r"row 4.*looks like a total.*formula"):
        read_column(calculated(workbook(claims=[["Loss"], [1], [2], [formula]]), 3), "Loss")


@pytest.mark.filterwarnings("error::pyddbp.DataWarning")
@pytest.mark.parametrize("formula", ["=SUM(B2:B4)", "=SUM(B4:D4)", "=A3+B4", "=SUM(Other!A2:A3)", "=LOG10(A3)"])
def test_other_formulas_are_observations(workbook, formula):
    assert read_column(calculated(workbook(claims=[["Loss"], [1], [2], [formula]]), 3), "Loss").tolist() == [1, 2, 3]


def test_zeros_in_place_of_results(workbook):
    rows = [["Paid", "Loss"], [5, "=A2"], [0, "=A3"]]
    assert read_column(calculated(workbook(claims=rows), 5, 0), "Loss").tolist() == [5, 0]
    path = calculated(workbook(claims=rows), 0, 0)
    with pytest.raises(bp.ModelError, match=r"row 2.*'=A2' is a formula with no saved result"):
        read_column(path, "Loss")
    rewrite_sheet(path, b'fullCalcOnLoad="1"', b"", "xl/workbook.xml")
    with pytest.warns(bp.DataWarning, match="as if none was ever calculated"):
        read_column(path, "Loss")


def test_a_total_with_a_result_does_not_vouch_for_the_rest(workbook):
    path = calculated(workbook(claims=[["Paid", "Loss"], [5, "=A2"], [7, "=A3"], [12, "=SUM(B2:B3)"]]), 0, 0, 12)
    with pytest.raises(bp.ModelError, match="no saved result"):
        read_column(path, "Loss", skip=[4])


def test_a_workbook_saved_without_calculating(workbook):
    path = calculated(workbook(claims=[["Paid", "Loss"], [5, "=A2"]]), 4)
    rewrite_sheet(path, b'fullCalcOnLoad="1"', b'calcMode="manual" calcOnSave="0"', "xl/workbook.xml")
    with pytest.warns(bp.DataWarning, match="saved without being calculated"):
        read_column(path, "Loss")


def test_a_percentage_that_is_shown_as_a_change(tmp_path):
    book, model = openpyxl.Workbook(), bp.Model()
    book.active.append(["rate"])
    book.active.cell(2, 1, 0.1).number_format = "+0%;-0%"
    book.save(tmp_path / "scenarios.xlsx")
    model.add("rate", "Normal(0, 1)")
    with pytest.raises(bp.ModelError, match=r"'\+10%' is a change"):
        read_scenarios(tmp_path / "scenarios.xlsx", model)
