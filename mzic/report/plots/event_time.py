"""Effects by the time since treatment, and the placebos before it."""

import pandas as pd
from matplotlib.figure import Figure

from mzic.errors import SpecError
from mzic.report.plots import effect_axes
from mzic.report.plots.canvas import finished
from mzic.report.plots.panels import panels
from mzic.report.source import Source
from mzic.report.wording import is_event_study, rests_on_trends, title
from mzic.results.effects import At, effects_table
from mzic.results.estimates import Estimates
from mzic.results.event_study import EVENT_TIME, event_table, pooled
from mzic.results.placebo import MEAN, PERIODS, placebo_table

_MOST_TIMES = 41


def delay(
    estimates: Estimates, *, at: At = None, level: float = 0.95, categories: effect_axes.Categories = None
) -> Figure:
    if estimates.lags is None:
        raise SpecError('plot("delay") needs after-effects. Write, say, `effect(lags=3) ~ cat*C(delay)` in the spec.')
    table = effects_table(estimates, {**effect_axes.fixed(at), "delay": range(estimates.lags + 1)}, level=level)
    names = effect_axes.chosen(estimates.categories, categories)
    figure, cut = panels(pooled(table, "delay"), "delay", names, "levels", effect_axes.measure(estimates))
    where, intervals = effect_axes.where(at, table), effect_axes.intervals(table, level)
    return finished(figure, f"{title(estimates)} by delay{where}, {intervals}{cut}")


def event(
    source: Source, *, periods: int = PERIODS, level: float = 0.95, categories: effect_axes.Categories = None
) -> Figure:
    estimates, trends = source.estimates, rests_on_trends(source.estimates)
    names, along = (
        effect_axes.chosen(estimates.categories, categories),
        f"periods since {'start' if trends else 'treatment'}",
    )
    placebos = placebo_table(source.placebo(periods)[0], estimates.scale, level)[:-1]
    placebos = placebos[placebos.index.get_level_values("period") != MEAN]
    effects, remark = _after(estimates, level)
    sides = [
        each.iloc[:, :3].rename(index=str, level=0).rename_axis(placebos.index.names) for each in (placebos, effects)
    ]
    table = pd.concat(sides).rename_axis(index={"period": along})
    figure, cut = panels(table, along, names, "levels", effect_axes.measure(estimates), trimmed=True)
    for axes in figure.axes:
        axes.axvspan(-0.5, len(placebos.index.unique("period")) - 0.5, color="#f0f0f0", linewidth=0, zorder=0)
    heading = f"{'The event study' if trends else 'Before and after treatment'}, {effect_axes.intervals(table, level)}"
    return finished(figure, f"{heading}\nThe shaded periods are placebos, and should show no effect{remark}{cut}")


def _after(estimates: Estimates, level: float) -> tuple[pd.DataFrame, str]:
    """The effects, with the time since treatment as their first key; and a line for the title."""
    if is_event_study(estimates):
        return event_table(estimates, _MOST_TIMES, level), ""
    if rests_on_trends(estimates):
        remark = f"\nFor each later period, add C({EVENT_TIME}) to the effect"
        return pd.concat({"after": effects_table(estimates, level=level)}), remark
    times = {0: None} if estimates.lags is None else {j: {"delay": j} for j in range(estimates.lags + 1)}
    table = pd.concat({time: effects_table(estimates, at, level=level) for time, at in times.items()}, names=["delay"])
    return pooled(table, "delay"), ""
