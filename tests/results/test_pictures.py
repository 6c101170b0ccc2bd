"""Pictures: what is drawn, and that names stay text."""

import io
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pyddbp as bp
from pyddbp._report.diagram import lay_out
from pyddbp._report.progress import ProgressBar
from pyddbp._report.tornado import plot_tornado
from pyddbp._results.build import from_cells, from_labels, from_points

BAD_MATHS = r"$\frac$ a"


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_density_with_a_point_mass(ax):
    from_cells([0, 2], [0.6], atoms=[0], atom_masses=[0.4], support=(0, 2)).plot(ax)
    assert ax.lines[0].get_ydata() == pytest.approx(0.3)
    assert ax.figure.axes[1].lines[0].get_xydata().tolist() == [[0, 0.4]]


def test_prior_against_posterior(ax, discretize):
    discretize(stats.norm(9, 0.1)).plot(ax, prior=discretize(stats.norm()))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["prior", "posterior"]
    assert ax.get_xlim()[0] < -3 and ax.get_xlim()[1] > 9.3


def test_many_point_masses_are_pooled(ax):
    from_points(np.linspace(0, 1, 5000) ** 2, np.ones(5000)).plot(ax)
    assert ax.lines[0].get_ydata().sum() == pytest.approx(1, abs=0.003)
    assert "pooled" in ax.get_ylabel()


def test_exceedance_curve(ax, discretize):
    discretize(stats.expon()).plot(ax, kind="exceedance")
    x, y = ax.lines[0].get_data()
    assert y == pytest.approx(np.exp(-x), rel=1e-4)
    periods = ax.child_axes[0]
    assert dict(zip(periods.get_yticks(), periods.get_yticklabels(), strict=True))[0.005].get_text() == "200"


def test_labels_are_not_mathematics(ax):
    from_labels((BAD_MATHS, "b"), [1, 3]).plot(ax)
    ax.figure.savefig(io.BytesIO())
    assert [bar.get_width() for bar in ax.patches] == [0.25, 0.75]


@pytest.mark.parametrize("options", [{"kind": "pie"}, {"kind": "exceedance"}, {"prior": 3}])
def test_bad_options(ax, options):
    with pytest.raises(bp.ModelError):
        from_labels(("a", "b"), [1, 3]).plot(ax, **options)


def test_tornado_puts_the_widest_bar_first(ax):
    plot_tornado([("narrow", 4, 6), (BAD_MATHS, 1, math.inf), ("wide", 9, 2)], 5, "mean", ax)
    ax.figure.savefig(io.BytesIO())
    assert [label.get_text() for label in ax.get_yticklabels()][1:] == ["wide", "narrow"]
    assert [(bar.get_x(), bar.get_width()) for bar in ax.patches[2:4]] == [(2, 3), (5, 4)]


def test_a_long_arrow_goes_round_the_node_between(ax):
    model = bp.Model()
    cause = model.add(BAD_MATHS, "Normal(0, 1)")
    model.add("last", cause + model.add("middle", 2 * cause))
    layout = lay_out(model)
    assert layout.centres[BAD_MATHS][0] < layout.centres["middle"][0] < layout.centres["last"][0]
    assert abs(max(layout.routes, key=len)[1][1] - layout.centres["middle"][1]) > 0.2
    model.plot(ax).figure.savefig(io.BytesIO())
    assert len(ax.texts) == 3


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_late_and_only_on_a_terminal(is_terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    stream = Stream()
    with ProgressBar(stream, clock=iter([0, 0.1, 1]).__next__) as progress:
        progress("early", 0.1)
        progress("late", 0.5)
    shown = stream.getvalue()
    assert "early" not in shown
    assert ("50%" in shown and shown.endswith(" \r")) if is_terminal else shown == ""
