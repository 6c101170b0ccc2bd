"""A matrix, saved in many ways."""

import pytest

import pyddbp as bp
from pyddbp._io.data import read_matrix

FULL = [[1, 0.25, -0.5], [0.25, 1, 0.375], [-0.5, 0.375, 1]]
PLAIN = "1,0.25,-0.5\n0.25,1,0.375\n-0.5,0.375,1\n"
LABELLED = ",a,b,c\na,1,0.25,-0.5\nb,0.25,1,0.375\nc,-0.5,0.375,1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "corr.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        values, labels = read_matrix(tmp_path / "corr.csv", **options)
        return values.tolist(), labels

    return read


@pytest.mark.parametrize("dialect", [{}, {",": ";", ".": ","}, {",": "\t"}])
@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        "Correlations\n\n" + PLAIN,
        "Correlations,2024\n" + PLAIN,
        "Correlations,,\n" + PLAIN.replace("\n", "\n,,\n"),
        "1\n0.25,1\n-0.5,0.375,1\n",
        "1,,\n0.25,1,\n-0.5,0.375,1\n",
        "1,0.25,-0.5\n,1,0.375\n,,1\n",
        "1,0.25,-0.5\n1,0.375\n1\n",
        "1,-,-\n0.25,1,NA\n-0.5,0.375,1\n",
        "100%,25%,-50%\n25%,100%,37.5%\n-50%,37.5%,100%\n",
        "0,1,2\n" + PLAIN,
        ",0,1,2\n0,1,0.25,-0.5\n1,0.25,1,0.375\n2,-0.5,0.375,1\n",
    ],
)
def test_without_labels(read, content, dialect):
    assert read(content.translate(str.maketrans(dialect))) == (FULL, None)


def test_columns_aligned_with_spaces(read):
    assert read(PLAIN.replace(",", "   ")) == (FULL, None)


@pytest.mark.parametrize("dialect", [{}, {",": ";", ".": ","}, {",": "\t"}])
@pytest.mark.parametrize(
    "content",
    [
        LABELLED,
        "line" + LABELLED,
        LABELLED[1:],
        "Year,2024\n" + LABELLED,
        "a,b,c\n" + PLAIN,
        LABELLED.partition("\n")[2],
        ",a,b,c\nC,-0.5,0.375,1\n A ,1,0.25,-0.5\nb,0.25,1,0.375\n",
        ",a,b,c\na,1\nb,0.25,1\nc,-0.5,0.375,1\n",
        ",a,b,c\na,1,0.25,-0.5\nb,,1,0.375\nc,,,1\n",
    ],
)
def test_with_labels(read, content, dialect):
    assert read(content.translate(str.maketrans(dialect))) == (FULL, ("a", "b", "c"))


@pytest.mark.parametrize(
    "content", [",a,b,c\na,,,\nb,0.25,,\nc,-0.5,0.375,\n", ",a,b,c\na,,0.25,-0.5\nb,,,0.375\nc,,,\n"]
)
def test_a_missing_diagonal_is_not_guessed(read, content):
    with pytest.raises(bp.ModelError, match=r"line 2.*diagonal=1"):
        read(content)
    assert read(content, diagonal=1) == (FULL, ("a", "b", "c"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,0.25,-0.5\n0.25,1,0.375\n", "3 columns of numbers, but there are 2 rows"),
        (PLAIN + "1,1,1\n", "must be square"),
        ("1,,0.5\n,1,0.5\n0.5,0.5,1\n", "line 1.*row 1, column 2 is blank"),
        (PLAIN.replace("0.375\n", "high\n"), "line 2: 'high' is not a number"),
        (LABELLED.replace("\nc", "\nd"), "line 4.*'d' is repeated or heads no column"),
        (LABELLED.replace("b,c", "b,b"), "label of its own"),
        ("a,b\nc,d\n", "no numbers"),
        ("4;1.200\n1.200;9\n", "line 1.*ambiguous"),
        (LABELLED.replace("c", "ущерб").encode("cp1251"), "code page.*encoding="),
    ],
)
def test_bad_matrices(read, content, message):
    with pytest.raises(bp.ModelError, match=message):
        read(content)


def test_a_code_page_can_be_given(read):
    assert read(LABELLED.replace("c", "ущерб").encode("cp1251"), encoding="cp1251")[1] == ("a", "b", "ущерб")


def test_labels_are_matched_to_nodes_by_name(tmp_path):
    (tmp_path / "cov.csv").write_text(";Motor;Fire\nMotor;4\nFire;0,5;9\n")
    (tmp_path / "model.toml").write_text(
        "format = 1\n[nodes]\n'fire, motor' = \"MultivariateNormal([0, 0], matrix('cov.csv'))\""
    )
    joint = bp.load(tmp_path / "model.toml")._definitions().nodes["fire"].joint
    assert joint.matrix.tolist() == [[9, 0.5], [0.5, 4]]


@pytest.mark.parametrize(
    "content", ["1,0.5, -   \n0.5,1,0.25\n -   ,0.25,1\n", "1\n0.5,1\n-,0.25,1\n", "1,-,-\n0.5,1,-\n-,0.25,1\n"]
)
def test_a_dash_with_no_number_opposite_is_zero(read, content):
    assert read(content) == ([[1, 0.5, 0], [0.5, 1, 0.25], [0, 0.25, 1]], None)
