"""Pictures of marginals: densities with their point masses, and exceedance curves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._report.canvas import COLOURS, GREY, add_legend, axes_or_new, plain, tidy, write_amounts
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._results.marginal import Marginal

#: With more, they could not be told apart on a page.
_MOST_STEMS, _MOST_LABELS = 120, 30
#: An exceedance curve stops at the least probability that is held to rtol.
_RAREST = 1e-4
#: A density for each unit of money is a row of zeros that tells the reader nothing.
_LEAST_DENSITY_SHOWN = 1e-3


class Series(NamedTuple):
    name: str
    marginal: Marginal
    colour: str


class _Stems(NamedTuple):
    places: Array
    masses: Array
    are_pooled: bool = False


def against_prior(marginal: Marginal, prior: Marginal | None) -> list[Series]:
    posterior = Series("posterior", marginal, COLOURS[0])
    return [posterior] if prior is None else [Series("prior", prior, GREY), posterior]


def plot_marginal(marginal: Marginal, ax: Any, *, kind: str, prior: Marginal | None) -> Any:
    if kind not in ("density", "exceedance"):
        raise ModelError(f"plot got kind={kind!r}; use 'density' or 'exceedance'")
    if prior is not None and not (isinstance(prior, type(marginal)) and prior.labels == marginal.labels):
        raise ModelError(f"the prior of {marginal._title} must be the same node's marginal, from another result")
    if kind == "exceedance":
        marginal._numeric("exceedance curve")
    draw: Any = draw_density if kind == "density" else draw_exceedance
    ax = axes_or_new(ax)
    draw(ax, marginal._name or "", against_prior(marginal, prior))
    return ax


def draw_density(ax: Any, name: str, series: Sequence[Series]) -> None:
    """Several marginals of one node; the last is on top."""
    tidy(ax)
    if series[-1].marginal.labels is not None:
        handles = _draw_labels(ax, name, series)
    else:
        handles = _draw_numbers(ax, name, series)
    if len(series) > 1:
        # Above the axes it hides nothing.
        names = [item.name for item in series]
        columns = 2 if max(map(len, names)) > 12 else 3
        add_legend(ax, handles, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0)


def draw_exceedance(ax: Any, name: str, series: Sequence[Series], has_periods: bool = True) -> None:
    """The probability of exceeding each value, and its inverse, the return period."""
    tidy(ax)
    levels = np.union1d(np.geomspace(_RAREST, 0.999, 600), np.linspace(0.01, 0.99, 200))
    curves = [item.marginal.isf(levels) for item in series]
    handles = [ax.plot(x, levels, color=item.colour)[0] for x, item in zip(curves, series, strict=True)]
    ax.set(yscale="log", ylim=(_RAREST, 1), xlabel=plain(name), ylabel="probability of exceeding")
    ax.set_yticks([1, 0.1, 0.01, 0.001, _RAREST], ["100%", "10%", "1%", "0.1%", "0.01%"])
    ax.set_yticks([], minor=True)
    rare, common = series[-1].marginal.isf([_RAREST, 0.1])
    if rare > 50 * common > 0:
        ax.set_xscale("log")
        ax.set_xlim(left=max(series[-1].marginal.median(), common / 100))
    else:
        ax.locator_params(axis="x", nbins=6)
    write_amounts(ax.xaxis)
    ax.grid(color="0.9")
    if len(series) > 1:
        add_legend(ax, handles, [item.name for item in series], loc="lower left")
    if not has_periods:
        return
    periods = np.array([1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10000])
    right = ax.secondary_yaxis("right")
    right.set_yticks(1 / periods, [f"{period:,}" for period in periods], fontsize="small")
    right.minorticks_off()
    right.set_ylabel("return period")


def _draw_labels(ax: Any, name: str, series: Sequence[Series]) -> list[Any]:
    labels = series[-1].marginal.labels or ()
    masses = np.array([item.marginal._label_masses() for item in series])
    shown = np.sort(np.argsort(-masses.max(axis=0), kind="stable")[:_MOST_LABELS])
    rows, height, handles = np.arange(len(shown)), 0.8 / len(series), []
    for position, item in enumerate(series):
        bars = ax.barh(rows - 0.4 + (position + 0.5) * height, masses[position, shown], height, color=item.colour)
        if masses[:, shown].size <= 16:
            ax.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
        handles.append(bars)
    ax.set_yticks(rows, [plain(labels[row], 24) for row in shown], fontsize=min(10, 170 / len(shown)))
    note = f" (the likeliest {len(shown)} of {len(labels)} labels)" if len(shown) < len(labels) else ""
    ax.set(xlabel=f"probability of {plain(name)}{note}" if name else "probability", xlim=(0, 1.18 * masses.max()))
    ax.set_ylim(len(shown) - 0.4, -0.6)
    return handles


def _draw_numbers(ax: Any, name: str, series: Sequence[Series]) -> list[Any]:
    low, high = _common_range(series)
    rests = [item.marginal._parts()[3] for item in series]
    smooth = [rest is not None and rest._numeric("density").is_continuous for rest in rests]
    points = [_point_masses(item.marginal, low, high) for item in series]
    mass_axes = ax.twinx() if any(smooth) and any(len(stems.places) for stems in points) else ax
    handles, top = [], 0.0
    for position, (item, rest, (places, masses, _)) in enumerate(zip(series, rests, points, strict=True)):
        # Stems at one place would hide each other.
        shift = (position - (len(series) - 1) / 2) * (high - low) / 120
        handle = _draw_masses(mass_axes, places + shift, masses, item.colour, annotate=len(series) == 1)
        if rest is not None and smooth[position]:
            handle, height = _draw_curve(ax, item, rest, low, high)
            top = max(top, height)
        handles.append(handle)
    if mass_axes is not ax or not any(smooth):
        heaviest = max(stems.masses.max(initial=0.0) for stems in points)
        pooled = ", pooled in bins" if any(stems.are_pooled for stems in points) else ""
        mass_axes.set(ylim=(0, 1.15 * heaviest or 1), ylabel=("point mass" if any(smooth) else "probability") + pooled)
        mass_axes.spines["top"].set_visible(False)
    if any(smooth):
        ax.set(ylim=(0, 1.08 * top or 1), ylabel="density")
        if top < _LEAST_DENSITY_SHOWN:
            ax.set_yticks([])
    last = series[-1].marginal
    unseen = last.sf(high) + last.cdf(low) - last._mass_at(low)
    note = f" ({unseen:.1%} lies outside)" if unseen > 0.005 else ""
    ax.set(xlim=(low - 0.04 * (high - low), high + 0.04 * (high - low)), xlabel=plain(name) + note)
    is_whole = not any(smooth) and all((stems.places % 1 == 0).all() for stems in points)
    ax.locator_params(axis="x", nbins=6, integer=is_whole)
    write_amounts(ax.xaxis)
    return handles


def _draw_curve(ax: Any, item: Series, rest: Marginal, low: float, high: float) -> tuple[Any, float]:
    """Return the line, and a height that a density without bound does not dominate."""
    x = np.union1d(np.linspace(low, high, 400), np.clip(rest.ppf(np.linspace(0, 1, 201)), low, high))
    weight = item.marginal._parts()[2]
    # No more than twice the mean density of the densest 2% of the mass.
    ceiling = 2 * weight * 0.02 / max(np.diff(rest.ppf(np.linspace(0.001, 0.999, 51))).min(), 1e-300)
    density = np.minimum(item.marginal.pdf(x), 1e3 * ceiling)
    coarse = item.marginal.pdf(np.linspace(low, high, 200)[1:-1]).max()
    is_singular = np.isinf(rest.pdf(np.array(rest.support()))).any()
    ax.fill_between(x, density, color=item.colour, alpha=0.15, linewidth=0)
    return ax.plot(x, density, color=item.colour)[0], coarse if is_singular else min(density.max(), ceiling)


def _draw_masses(ax: Any, places: Array, masses: Array, colour: str, annotate: bool) -> Any:
    few = len(places) <= 40
    ax.vlines(places, 0, masses, color=colour, linewidth=2 if few else 1, alpha=1 if few else 0.5)
    if annotate and len(places) <= 4:
        for place, mass in zip(places, masses, strict=True):
            offset, side = ((-5, 4), "right") if place == places[-1] > places[0] else ((5, 4), "left")
            ax.annotate(f"{mass:.3g}", (place, mass), offset, textcoords="offset points", ha=side, fontsize="small")
    return ax.plot(places, masses, "o", color=colour, markersize=5 if few else 2)[0]


def _point_masses(marginal: Marginal, low: float, high: float) -> _Stems:
    """The point masses in the range, pooled if there are many, and a lattice at a readable number of its points."""
    places, masses, _, rest = marginal._parts()
    visible = (places >= low) & (places <= high) & (masses >= 1e-6 * masses.max(initial=1.0))
    places, masses = places[visible], masses[visible]
    if len(places) > _MOST_STEMS:
        pooled, edges = np.histogram(places, _MOST_STEMS // 2, (low, high), weights=masses)
        centres = np.histogram(places, edges, weights=masses * places)[0][pooled > 0] / pooled[pooled > 0]
        return _Stems(centres, pooled[pooled > 0], are_pooled=True)
    spread = rest and rest._numeric("density").spread
    if rest and spread and spread.step:
        start, stop = np.rint(np.clip(rest.ppf([1e-5, 1 - 1e-5]), low, high) / spread.step)
        # An odd stride does not skip all of a count that is mostly even, or mostly odd.
        stride = math.ceil((stop - start + 1) / (2 * _MOST_STEMS)) | 1
        places = np.union1d(places, np.arange(start, stop + 1, stride) * spread.step)
    return _Stems(places, marginal._mass_at(places))


def _range(marginal: Marginal) -> tuple[float, float]:
    """All but 0.1% at each end, cut shorter where a long tail would flatten the rest."""
    places, masses, weight, rest = marginal._parts()
    ends = [*marginal.ppf([0.001, 0.999])] if rest is None else [*places[masses >= 0.001]]
    if rest is not None and (weight > 1e-6 or not ends):
        least, low, lower, upper, high, most = rest.ppf([0.001, 0.05, 0.25, 0.75, 0.95, 0.999])
        reach = max(6 * (upper - lower), 0.5 * (high - low)) or math.inf
        ends += [max(least, min(low, lower - reach)), min(most, max(high, upper + reach))]
        ends += [x for x in rest.support() if min(abs(x - ends[-2]), abs(x - ends[-1])) < 0.1 * (ends[-1] - ends[-2])]
    return min(ends), max(ends)


def _common_range(series: Sequence[Series]) -> tuple[float, float]:
    ranges = [_range(item.marginal) for item in series]
    low, high = min(ends[0] for ends in ranges), max(ends[1] for ends in ranges)
    own_low, own_high = ranges[-1]
    if series[0].colour == GREY and high - low > 40 * (width := own_high - own_low) > 0:
        # On the scale of so vague a prior, the posterior would be a mere line.
        low, high = max(low, own_low - width / 2), min(high, own_high + width / 2)
    if low == high:
        half = max(abs(low) / 10, 1.0 if low % 1 == 0 else 0.0)
        return low - half, high + half
    return low, high
