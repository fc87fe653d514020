"""Effects along something, in a panel for each category: a modifier, a constant or hidden confounding."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mzic.errors import SpecError, choice, suggestion
from mzic.formula.factors import label
from mzic.report.plots import effect_axes
from mzic.report.plots.canvas import GREY, canvas, colour, finished, legend, marker, short
from mzic.report.plots.effect_axes import intervals
from mzic.report.summary import title
from mzic.results.effects import effects_table, levels_of, modifiers, range_of
from mzic.results.estimates import Estimates

MOST_PANELS = 60


def effect(
    estimates: Estimates,
    *,
    modifier: str | None = None,
    values: Iterable[Any] | None = None,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    categories: effect_axes.Categories = None,
) -> Figure:
    known = modifiers(estimates)
    if not known:
        raise SpecError('plot("effect") needs a modifier, and `effect ~` has none. Add one, or try "forest".')
    if modifier is None:
        if len(known) > 1:
            raise SpecError(f'plot("effect") needs modifier=, a variable of `effect ~`. {suggestion("", known)}')
        (modifier,) = known
    choice("modifier", modifier, known)
    variable = known[modifier]
    if values is None:
        seen = range_of(estimates, modifier)
        values = seen if variable.labels is None else [label(variable, each) for each in seen]
    points = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not isinstance(at, Mapping | None):
        raise SpecError('at= maps other modifiers to values, as in at={"hday": 1}.')
    table = effects_table(estimates, {**(at or {}), modifier: points}, level=level)
    discrete = len(points) <= 2 or bool(levels_of(estimates, modifier)) or variable.labels is not None
    names, style = effect_axes.chosen(estimates.categories, categories), "levels" if discrete else "band"
    figure, cut = _panels(table, modifier, names, style, effect_axes.measure(estimates))
    fixed = [effect_axes.key_label(name, value) for name, value in (at or {}).items() if name not in table.index.names]
    where = f" at {', '.join(fixed)}" * bool(fixed)
    others = "\nAveraged over the other modifiers" * (len(known) > 1 + len(at or {}))
    return finished(figure, f"{title(estimates)} by {modifier}{where}, {intervals(table, level)}{others}{cut}")


def sensitivity_plot(estimates: Estimates, table: pd.DataFrame) -> Figure:
    figure, cut = _panels(table, "strength", estimates.categories, "band", effect_axes.measure(estimates))
    for axes in figure.axes:
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    meaning = f"Strength is the {estimates.scale.coefficient} that confounding alone would produce"
    return finished(figure, f"The effect that is left under hidden confounding, {intervals(table)}\n{meaning}{cut}")


def sweep_plot(effects: pd.DataFrame, constants: Sequence[str]) -> Figure:
    figure, cut = _panels(
        effects, constants[0], effects.index.unique("category"), "points", effects.columns[0].capitalize()
    )
    return finished(figure, f"Effect of treatment at each value of {constants[0]}, {intervals(effects, 0.95)}{cut}")


def _panels(table: pd.DataFrame, along: str, names: Sequence[str], style: str, measure: str) -> tuple[Figure, str]:
    """The figure, and a line for its title if categories were left out. All panels have one scale.

    Args:
        style: "band" for a curve, "points" for separate fits along a number, "levels" for evenly spaced values.
    """
    count, names = len(names), list(names[:MOST_PANELS])
    table = table[table.index.get_level_values("category").isin(names)]
    across = min(len(names), 3 if len(names) in (5, 6, 9) else 4 if len(names) <= 16 else 5)
    down = -(-len(names) // across)
    figure = canvas(max(2.1 * across + 0.6, 6), 1.4 + (1.8 if down > 1 else 2.3) * down)
    pieces, values = list(effect_axes.series(table, [along, "category"])), table.index.unique(along)
    spots = np.arange(len(values)) if style == "levels" else values.to_numpy(dtype=float)
    gap = np.diff(np.sort(spots)).min() if len(spots) > 1 else 1
    entries = {}
    for place, name in enumerate(names):
        axes = figure.add_subplot(down, across, place + 1)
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
        effect_axes.effect_axis(axes, "y", table, 6)
        if style == "band":
            axes.margins(x=0)
            axes.locator_params("x", nbins=4 if across > 1 else 8)
        else:
            every = slice(None, None, -(-len(values) // (48 // across)))
            labels = [short(f"{each:g}" if isinstance(each, float) else each, 16, 1) for each in values[every]]
            crowded = (max(map(len, labels)) + 1) * len(labels) > 24 * figure.get_figwidth() / 2.25 / across
            axes.set_xticks(spots[every], labels, rotation=90 * crowded)
            axes.set_xlim(spots.min() - gap / 2, spots.max() + gap / 2)
        lowest = place + across >= len(names)
        axes.tick_params(labelleft=place % across == 0, labelbottom=lowest)
        axes.set_xlabel(short(along, 26) * lowest, fontsize=9)
        axes.set_title(short(name, 26), fontsize=9, y=1)
    if pieces[0][0]:
        legend(figure, [(handle, key) for key, handle in entries.items()])
    figure.supylabel(short(measure, int(11 * figure.get_figheight())), fontsize=10)
    return figure, f"\nThe first {len(names)} of {count:,} categories" * (len(names) < count)
