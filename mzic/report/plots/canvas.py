"""What all plots share: the figure, its colours, and labels that hold users' text."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Annotation, Text
from matplotlib.ticker import MaxNLocator

GREY = "#707070"
FAINT = "#e4e4e4"
SMALL = 8.5

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
_TALLEST = 200
"""Inches. Beyond that, the pixels would pass what matplotlib can draw."""


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook draws plain figures only once pyplot has been used."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def canvas(width: float, height: float) -> Figure:
    return Plot((width, min(height, _TALLEST)), layout=ConstrainedLayoutEngine(w_pad=0.07, h_pad=0.06))


def finished(figure: Figure, title: str) -> Figure:
    room = int(11 * figure.get_figwidth())
    even = (textwrap.fill(line, min(room, len(line) // (len(line) // room + 1) + 10)) for line in title.split("\n"))
    figure.suptitle("\n".join(even), fontsize=11)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=SMALL)
    # A name with two dollar signs is no formula.
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False)
    return figure


def with_small_print(figure: Figure, text: str) -> Figure:
    """Under the title, which gets blank lines to make room."""
    if lines := textwrap.wrap(text, int(14.5 * figure.get_figwidth())):
        title = figure.suptitle(figure.get_suptitle() + "\n" * len(lines), fontsize=11)
        style: dict[str, Any] = {"ha": "center", "va": "bottom", "size": SMALL, "color": GREY, "parse_math": False}
        figure.add_artist(Annotation("\n".join(lines), (0.5, 0), xycoords=title, **style))
        figure.set_figheight(figure.get_figheight() + 0.18 * len(lines))
    return figure


def legend(figure: Figure, entries: Sequence[tuple[Any, str]]) -> None:
    """Under the plot, which grows to make room."""
    handles: list[Artist] = [handle for handle, _ in entries]
    labels = [short(label, 60, 1) for _, label in entries]
    widths, room = [0.6 + 0.07 * len(label) for label in labels], figure.get_figwidth()
    columns = len(labels) if sum(widths) < room else max(int(room // max(widths)), 1)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=SMALL)
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.2 * np.ceil(len(labels) / columns))


def colour(series: int) -> str:
    return _COLOURS[series % len(_COLOURS)]


def marker(series: int) -> str:
    return "osD^vP"[series % 6]


def short(name: object, width: int = 34, lines: int = 2) -> str:
    """Wrapped, and cut in the middle if need be: long names tend to differ at their ends."""
    text = "".join(each if each.isprintable() else " " for each in str(name))
    if len(wrapped := textwrap.wrap(text, width)) <= lines:
        return "\n".join(wrapped)
    if lines == 1:
        return f"{text[: width // 2]}…{text[1 - width // 2 :]}"
    return f"{wrapped[0]}…\n{textwrap.wrap(text[::-1], width)[0][::-1]}"


def label_rows(axes: Axes, labels: Sequence[str]) -> None:
    """From the top down."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def row_height(labels: Sequence[str]) -> float:
    return 0.34 if any("\n" in label for label in labels) else 0.26


def log_ticks(axis: Axis, low: float, high: float, most: int) -> None:
    """Round numbers, written out, on an axis that is logarithmic."""
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    ladders = [np.outer(decades, steps).ravel() for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))]
    ladders.append(decades[np.log10(decades).round() % np.ceil(len(decades) / most) == 0])
    if high / low < 3:
        ladders.insert(0, np.asarray(MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(low, high)))
    inside = (ladder[(ladder >= low) & (ladder <= high)] for ladder in ladders)
    ticks = next(each for each in inside if len(each) <= most)
    axis.set_ticks(ticks, [f"{tick:,.7g}" for tick in ticks])
    axis.set_ticks([], minor=True)
