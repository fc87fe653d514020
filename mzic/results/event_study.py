"""Effects along the time since the start, with each estimate given once."""

from itertools import groupby

import numpy as np
import pandas as pd

from mzic.results.effects import can_be_set, effects_table, levels_of, modifiers, range_of
from mzic.results.estimates import Estimates

EVENT_TIME = "streak(treat)"
SINCE = "periods since start"


def event_table(estimates: Estimates, most: int, level: float, adjust: str | None = None) -> pd.DataFrame:
    """From the first event time to the last. Of a curve, only the `most` times that are evenly spaced."""
    span = estimates.means.span(EVENT_TIME, modifiers(estimates)[EVENT_TIME]) or range_of(estimates, EVENT_TIME)
    times = [each for each in range(round(span[0]), round(span[-1]) + 1) if can_be_set(estimates, EVENT_TIME, each)]
    labels = _runs(effects_table(estimates, {EVENT_TIME: times}), EVENT_TIME, open_ended=True)
    count = min(len(labels), max(most, levels_of(estimates, EVENT_TIME)))
    shown = np.array(list(labels))[np.linspace(0, len(labels) - 1, count).round().astype(int)].tolist()
    table = effects_table(estimates, {EVENT_TIME: shown}, level=level, adjust=adjust)
    return table.rename(index=labels, level=EVENT_TIME).rename_axis(index={EVENT_TIME: SINCE})


def pooled(table: pd.DataFrame, along: str) -> pd.DataFrame:
    """Neighbours that the model gives one effect become one row. Repeated, it would look like a stable finding."""
    labels = _runs(table, along)
    return table[table.index.isin(list(labels), level=along)].rename(index=labels, level=along)


def _runs(table: pd.DataFrame, along: str, *, open_ended: bool = False) -> dict[float, str]:
    """The first of each run of values with the same estimates and intervals, and a label for the run."""
    figures = {value: rows.to_numpy() for value, rows in table.iloc[:, :3].groupby(level=along, sort=False)}
    labels = {}
    for _, run in groupby(figures, lambda value: [f"{each:.10g}" for each in figures[value].flat]):
        first, *rest = run
        end = "" if not rest else "+" if open_ended and rest[-1] == max(figures) else f" to {rest[-1]:g}"
        labels[first] = f"{first:g}{end}"
    return labels
