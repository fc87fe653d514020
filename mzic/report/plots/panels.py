"""A figure with a panel for each category."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mzic.report.plots import effect_axes
from mzic.report.plots.canvas import canvas, colour, legend, marker, short

MOST_PANELS = 60


def grid(names: Sequence[str], width: float = 2.1, most_across: int = 5) -> tuple[Figure, dict[str, Axes], str]:
    """The figure, its empty panels, and a line for its title if categories were left out."""
    shown = names[:MOST_PANELS]
    across = _across(len(shown), most_across)
    down = -(-len(shown) // across)
    figure = canvas(max(width * across + 0.6, 6), 1.4 + (1.8 if down > 1 else 2.3) * down)
    boxes = {name: figure.add_subplot(down, across, place + 1) for place, name in enumerate(shown)}
    return figure, boxes, f"\nThe first {len(shown)} of {len(names):,} categories" * (len(shown) < len(names))


def panels(
    table: pd.DataFrame, along: str, names: Sequence[str], style: str, measure: str, *, trimmed: bool = False
) -> tuple[Figure, str]:
    """Effects along one key of their table, all on one scale. Gives the figure, and the line that `grid` does.

    Args:
        style: "band" for a curve, "points" for separate fits along a number, "levels" for evenly spaced values.
        trimmed: Whether the widest intervals may run off the plot.
    """
    figure, boxes, cut = grid(names)
    table, across = table[table.index.get_level_values("category").isin(list(boxes))], _across(len(boxes))
    pieces, values = list(effect_axes.series(table, [along, "category"])), table.index.unique(along)
    spots = np.arange(len(values)) if style == "levels" else values.to_numpy(dtype=float)
    gap = np.diff(np.sort(spots)).min() if len(spots) > 1 else 1
    entries, inside = {}, effect_axes.without_outliers(table) if trimmed else table
    for place, (name, axes) in enumerate(boxes.items()):
        for number, (key, piece) in enumerate(pieces):
            rows = piece[piece.index.get_level_values("category") == name]
            x = spots[values.get_indexer(rows.index.get_level_values(along))]
            x, (estimate, low, high) = np.sort(x), effect_axes.drawable(rows)[:, np.argsort(x)]
            if style == "band" and len(x) > 1:
                axes.fill_between(x, low, high, color=colour(number), alpha=0.18, linewidth=0)
                (entries[key],) = axes.plot(x, estimate, color=colour(number))
            else:
                x = x + 0.6 * gap * ((number + 0.5) / len(pieces) - 0.5)
                axes.vlines(x, low, high, color=colour(number), linewidth=1.4)
                (entries[key],) = axes.plot(x, estimate, marker(number), color=colour(number), markersize=4)
        effect_axes.effect_axis(axes, "y", inside, 6)
        if style == "band":
            axes.margins(x=0)
            axes.locator_params("x", nbins=4 if across > 1 else 8)
        else:
            every = slice(None, None, -(-len(values) // (48 // across)))
            labels = [short(f"{each:g}" if isinstance(each, float) else each, 20, 1) for each in values[every]]
            crowded = (max(map(len, labels)) + 0.5) * len(labels) > 24 * figure.get_figwidth() / 2.25 / across
            axes.set_xticks(spots[every], labels, rotation=90 * crowded)
            axes.set_xlim(spots.min() - gap / 2, spots.max() + gap / 2)
        lowest = place + across >= len(boxes)
        axes.tick_params(labelleft=place % across == 0, labelbottom=lowest)
        axes.set_xlabel(short(along, 26) * lowest, fontsize=9)
        axes.set_title(short(name, 26), fontsize=9, y=1)
    if pieces[0][0]:
        legend(figure, [(handle, key) for key, handle in entries.items()])
    figure.supylabel(short(measure, int(11 * figure.get_figheight())), fontsize=10)
    return figure, cut


def _across(count: int, most: int = 5) -> int:
    across = min(count, 3 if count in (5, 6, 9) else 4 if count <= 16 else 5, most)
    return 2 if (count, across) == (4, 3) else across
