"""Data in xlsx workbooks."""

import re
import sys
import zipfile

import pytest

import pyddbp as bp
from pyddbp._io.data import read_column, read_matrix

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


def rewrite_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["xl/worksheets/sheet1.xml"], count = re.subn(old, new, members["xl/worksheets/sheet1.xml"])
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
