"""Frames are matched by their labels, whatever their order."""

import pickle

import numpy as np
import pytest

import pyddbp as bp

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("error::pyddbp.DataWarning")

#: The probability of "yes", by year and storm.
YES = {("wet", 0): 0.1, ("wet", 1): 0.2, ("dry", 0): 0.3, ("dry", 1): 0.9}
LONG = [{"storm": storm, "yes": p, "year": year, "no": 1 - p} for (year, storm), p in reversed(YES.items())]


def model_with(rows, parents=("year", "storm"), states=("no", "yes")):
    model = bp.Model()
    model.add("claim", bp.Table(list(parents), list(states), rows))
    model.add("year", bp.Categorical(wet=0.75, dry=0.25))
    model.add("storm", bp.Bernoulli(0.5))
    return model


@pytest.mark.parametrize(
    "rows",
    [
        pd.DataFrame(LONG),
        pl.DataFrame(LONG),
        pd.DataFrame(LONG).set_index(["year", "storm"]),
        pd.DataFrame(LONG).set_index(["storm", "year"]),
        pd.DataFrame(LONG).set_index(["year", "storm"]).rename_axis([None, None]).rename(columns=str.upper),
        pd.DataFrame(LONG).astype({"storm": bool}).set_index(["year", "storm"]),
        pd.DataFrame(LONG).set_index(["year", "storm"]).T,
        pd.DataFrame(LONG[::-1])[["yes", "no"]],
        pd.DataFrame([[1 - p, p] for p in YES.values()]),
        pl.DataFrame([[1 - p, p] for p in YES.values()], orient="row"),
    ],
)
def test_rows_of_a_table(rows, tmp_path):
    model = model_with(rows)
    for (year, storm), p in YES.items():
        assert model.infer(do={"year": year, "storm": storm})["claim"].pmf("yes") == pytest.approx(p)
    model.save(tmp_path / "model.toml")
    assert bp.load(tmp_path / "model.toml") == model


def test_states_that_are_numbers():
    rows = pd.DataFrame([[0.5, 0.5], [0.2, 0.8]], index=["dry", "wet"], columns=[10, 0])
    assert model_with(rows, ["year"], [0, 10]).infer()["claim"].mean() == pytest.approx(10 * (0.25 * 0.5 + 0.75 * 0.2))


@pytest.mark.parametrize(
    ("index", "columns", "message"),
    [
        (["dry", "damp"], ["no", "yes"], "rows of Table are labelled 'dry', 'damp'.*'wet', 'dry'"),
        (["dry", "wet"], ["no", "maybe"], "columns.*'no', 'maybe'"),
        (["dry", "dry"], ["no", "yes"], "two rows for 'dry'"),
    ],
)
def test_labels_that_do_not_fit(index, columns, message):
    with pytest.raises(bp.ModelError, match=message):
        model_with(pd.DataFrame(np.eye(2), index, columns), ["year"]).infer()


def test_labels_of_another_kind_go_by_position():
    with pytest.warns(bp.DataWarning, match="taken in order"):
        model = model_with(pd.DataFrame([[1, 0], [0, 1]], columns=["p0", "p1"]), ["year"])
    assert model.infer()["claim"].pmf("yes") == pytest.approx(0.25)


COV = {"c": [9.0, 1.0, -2.0], "a": [1.0, 1.0, 0.5], "b": [-2.0, 0.5, 4.0]}


def covariance(matrix):
    model = bp.Model()
    model.add(["a", "b", "c"], bp.MultivariateNormal([0, 0, 0], matrix))
    return model._definitions().nodes["a"].joint.matrix.tolist()


@pytest.mark.parametrize(
    "matrix",
    [
        pl.DataFrame(COV),
        pl.DataFrame({"line": list(COV), **COV}).sort("line"),
        pd.DataFrame({"line": list(COV), **COV}).sort_values("line"),
        pd.DataFrame(COV, index=list(COV)).sort_index(),
        pl.DataFrame(np.array([[1, 0.5, 1], [0.5, 4, -2], [1, -2, 9]])),
    ],
)
def test_a_frame_as_a_matrix(matrix):
    assert covariance(matrix) == [[1, 0.5, 1], [0.5, 4, -2], [1, -2, 9]]


def test_a_matrix_from_a_file_keeps_its_labels(tmp_path):
    pd.DataFrame(COV, index=list(COV)).to_csv(tmp_path / "cov.csv")
    matrix = bp.matrix(tmp_path / "cov.csv")
    assert (matrix.labels, matrix.tolist(), matrix.sum()) == (("c", "a", "b"), list(COV.values()), 13)
    for same in (matrix, matrix.copy(), 2 * matrix / 2, pickle.loads(pickle.dumps(matrix))):
        assert covariance(same) == [[1, 0.5, 1], [0.5, 4, -2], [1, -2, 9]]
    assert covariance(matrix[::-1, ::-1]) == [[4, 0.5, -2], [0.5, 1, 1], [-2, 1, 9]]
