"""Each category's effect and interval."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mzic.report.plots import effect_axes
from mzic.report.plots.canvas import canvas, colour, finished, label_rows, legend, marker, row_height, short
from mzic.report.wording import title
from mzic.results.effects import At, By, effects_table
from mzic.results.estimates import Estimates


def forest(
    estimates: Estimates,
    *,
    at: At = None,
    by: By = None,
    level: float = 0.95,
    adjust: str | None = None,
    categories: effect_axes.Categories = None,
) -> Figure:
    names = pd.Index(effect_axes.chosen(estimates.categories, categories))
    table = effect_axes.fewer_delays(effects_table(estimates, at, by, level, adjust))
    table = table[table.index.get_level_values("category").isin(names)]
    pieces, labels = list(effect_axes.series(table, ["category"])), [short(name) for name in names]
    height = max(row_height(labels), 0.12 * len(pieces) + 0.14)
    figure = canvas(5.6 + 0.06 * min(max(map(len, labels)), 34), 1.3 + height * len(names))
    axes, entries = figure.subplots(), []
    for number, (label, piece) in enumerate(pieces):
        rows = names.get_indexer(piece.index.get_level_values("category")) + (number + 1.5) / (len(pieces) + 2) - 0.5
        estimate, low, high = effect_axes.drawable(piece)
        axes.hlines(rows, low, high, color=colour(number), linewidth=1.6)
        entries.append((axes.plot(estimate, rows, marker(number), color=colour(number), markersize=4.5)[0], label))
    for row in np.arange(0, len(names), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
    effect_axes.effect_axis(axes, "x", table, 8)
    label_rows(axes, labels)
    axes.set_xlabel(effect_axes.measure(estimates) + " (log scale)" * estimates.scale.logarithmic)
    if pieces[0][0]:
        legend(figure, entries)
    together = f" that hold together ({adjust})" * bool(adjust and table["conf_low"].notna().any())
    where = effect_axes.where(at, table)
    return finished(figure, f"{title(estimates)}{where}, {effect_axes.intervals(table, level)}{together}")
