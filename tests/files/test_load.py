"""Choosing the reader, and model files saved on Windows."""

import pytest

import pyddbp as bp

MODEL = "# Modèle\nformat = 1\n[nodes]\nyear = \"Categorical({'été': 0.25, 'größer #1': 0.75})\"\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_windows_files_load(tmp_path, encoding):
    (tmp_path / "MODEL.TOML").write_bytes(MODEL.replace("\n", "\r\n").encode(encoding))
    assert bp.load(tmp_path / "MODEL.TOML").labels("year") == ("été", "größer #1")


def test_no_break_spaces_count_only_inside_quotes(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL.replace(" =", "\xa0=").replace("r #", "r\xa0#"), encoding="utf-8")
    assert bp.load(tmp_path / "model.toml").labels("year") == ("été", "größer\xa0#1")


@pytest.mark.parametrize(("label", "encoding"), [("лето", "cp1251"), ("léčba", "cp1250"), ("crème", "cp1252")])
def test_a_name_that_depends_on_the_code_page_is_not_guessed(tmp_path, label, encoding):
    (tmp_path / "model.toml").write_bytes(MODEL.replace("été", label).encode(encoding, "ignore"))
    with pytest.raises(bp.ModelError, match=r"line 4.*code page.*UTF-8"):
        bp.load(tmp_path / "model.toml")


@pytest.mark.parametrize(("name", "advice"), [("a.cmp", r"\.cmpx"), ("a.csv", "column")])
def test_other_formats_get_advice(name, advice):
    with pytest.raises(bp.ModelError, match=advice):
        bp.load(name)


def test_only_agenarisk_files_have_networks():
    with pytest.raises(bp.ModelError, match="only to AgenaRisk"):
        bp.load("model.toml", network="a")
