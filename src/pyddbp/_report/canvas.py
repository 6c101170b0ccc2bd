"""What all pictures share: axes, colours and plain text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyddbp._report.wording import amount
from pyddbp._results.extras import import_extra
from pyddbp._results.summaries import printable

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GREY = "#8a8f98"


def new_figure(width: float, height: float) -> Any:
    """A figure that pyplot knows nothing of."""
    return import_extra("matplotlib.figure", "plot", "drawing").Figure((width, height), layout="constrained")


def axes_or_new(ax: Any, width: float = 6.4, height: float = 4.0) -> Any:
    """New axes belong to pyplot, so that `show` and notebooks find them."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", "plot", "drawing")
    return pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()


def shortened(text: str, limit: int) -> str:
    """Names often differ only at their ends, so the middle goes."""
    text = printable(text)
    return text if len(text) <= limit else f"{text[: limit - limit // 3 - 1]}…{text[-(limit // 3) :]}"


def plain(text: str, limit: int = 40) -> str:
    """Text that matplotlib will not read as mathematics."""
    return shortened(text, limit).replace("$", r"\$")


def tidy(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)


def write_amounts(axis: Any) -> None:
    """Label an axis as money is written, 250k and 10m, and with no offset or power of ten to be missed in a corner."""

    def label(value: float, _: int) -> str:
        low, high = axis.get_view_interval()
        width = abs(high - low) if axis.get_scale() == "linear" else abs(value)
        return amount(value, width, shortened_from=1e3 if max(abs(low), abs(high)) >= 2e4 else 1e6)

    axis.set_major_formatter(label)
    axis.set_minor_formatter(lambda *_: "")


def add_legend(ax: Any, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    # The names go in afterwards, since a legend leaves out those that start with an underscore.
    legend = ax.legend(handles, ["name"] * len(names), frameon=False, fontsize="small", **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(plain(name))
