"""Who was treated when, and who visited."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mzic.arrays import Floats
from mzic.errors import whole
from mzic.estimation.state import FitState
from mzic.report.plots.canvas import FAINT, canvas, colour, finished, label_rows, legend, short
from mzic.sample.sample import Sample

_MOST_ROWS = 1_000
_MOST_LABELS = 40


def treatment(state: FitState) -> Figure:
    sample = state.sample
    data = sample.data
    # A calendar with a row per subject makes each subject a region, whose name is an id.
    if not sample.bound.regional or data.keys.get("region", "") == data.keys.get("subject"):
        return _by_period(sample)
    cells = np.full(len(sample.at_risk), np.nan)
    cells[sample.assignments[0].cell] = sample.assigned
    cells[sample.at_risk == 0] = np.nan
    step = -(-len(data.regions) // _MOST_ROWS)
    names = [short(name, 24, 1) for name in data.regions[::step]]
    figure = canvas(8, 1.3 + 0.17 * np.clip(len(names), 3, _MOST_LABELS))
    axes = figure.subplots()
    entries = _paint(axes, sample, cells.reshape(len(data.regions), -1)[::step], 1)
    every = -(-len(names) // _MOST_LABELS)
    axes.set_yticks(range(0, len(names), every), names[::every])
    if entries:
        legend(figure, entries)
    return finished(figure, "Treatment by region and time" + f" (one region in {step})" * (step > 1))


def _by_period(sample: Sample) -> Figure:
    """Each arm's share of the subjects at risk, or their mean dose."""
    rows, count, dose = sample.assignments[0], sample.timeline.periods, sample.bound.kind.continuous
    start, stop, weights = rows.period, rows.period + 1, (sample.at_risk[rows.cell] > 0).astype(float)
    if rows.spell is not None and len(rows) == len(sample.spells):
        start, stop, weights = sample.spells.start, sample.spells.stop, np.ones(len(rows))

    def total(values: Floats) -> Floats:
        return np.cumsum(np.bincount(start, values, count + 1) - np.bincount(stop, values, count + 1))[:-1]

    at_risk = np.where(sample.at_risk.reshape(-1, count).any(axis=0), total(weights), np.nan)
    figure = canvas(8 if count > 3 else 5, 3.2)
    axes, edges = figure.subplots(), np.arange(count + 1) - 0.5
    _time_axis(axes, sample)
    if dose:
        axes.stairs(total(weights * sample.assigned) / at_risk, edges, baseline=None, color=colour(0), linewidth=1.5)
        axes.set_ylabel("Mean dose")
        return finished(figure, "Dose among the subjects at risk")
    below, entries = np.zeros(count), []
    for arm, label in reversed(list(enumerate(sample.treatment.titles))):
        above = below + np.nan_to_num(total(weights * (sample.assigned == arm)) / at_risk)
        entries.append((axes.stairs(above, edges, baseline=below, fill=True, color=_shade(arm, 1)), label))
        below = above
    axes.set_ylim(0, 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure, entries[::-1])
    return finished(figure, "Treatment among the subjects at risk")


def visits(state: FitState, *, subjects: int = 20, seed: int = 0) -> Figure:
    sample = state.sample
    whole("subjects", subjects, 1)
    whole("seed", seed, 0)
    everyone = np.flatnonzero(np.bincount(sample.spells.subject))
    drawn = np.random.default_rng(seed).choice(everyone, min(subjects, len(everyone), _MOST_ROWS), replace=False)
    drawn = drawn[np.argsort(sample.data.home[drawn], kind="stable")]
    place = np.full(len(sample.data.subjects), -1)
    place[drawn] = np.arange(len(drawn))

    cells = np.full((len(drawn), sample.timeline.periods), np.nan)
    for batch in sample.spells[place[sample.spells.subject] >= 0].subject_periods():
        rows = batch[sample.at_risk[batch.cell] > 0]
        values = rows.read(sample.bound.treat)[:, 0]
        arms = values if sample.bound.kind.continuous else (values[:, None] == sample.treatment.arms).argmax(axis=1)
        cells[place[rows.subject], rows.period] = arms
    figure = canvas(8, 1.3 + 0.2 * np.clip(len(drawn), 5, 100))
    axes = figure.subplots()
    entries = _paint(axes, sample, cells, 0.4)
    axes.hlines(np.arange(len(drawn)) + 0.5, *axes.get_xlim(), color="white", linewidth=min(2, 200 / len(drawn)))
    label_rows(axes, [""] * len(drawn))
    axes.set_ylabel("Subjects")

    theirs = place[sample.visits.subject] >= 0
    share = (sample.outcomes[:, theirs] != 0).mean(axis=0)
    spots = sample.visits.period[theirs], place[sample.visits.subject[theirs]]
    axes.scatter(*spots, 4 + 32 * share, "black", linewidth=0)
    for size, label in ((2, "visit, all zeros"), (6, "visit, no zeros")):
        entries.append((Line2D([], [], marker="o", color="black", linestyle="", markersize=size, mew=0), label))
    legend(figure, entries)
    return finished(figure, f"Visits of {len(drawn):,} of the {len(everyone):,} subjects, drawn at random")


def _shade(arm: int, strength: float) -> tuple[float, float, float, float]:
    return to_rgba(colour(arm - 1), strength * (1, 0.6, 0.3)[(arm - 1) // 7]) if arm else to_rgba(FAINT)


def _paint(axes: Axes, sample: Sample, cells: Floats, strength: float) -> list[tuple[Any, str]]:
    """Colour a row's periods by their treatment. Returns what the legend needs."""
    entries: list[tuple[Any, str]] = []
    if sample.bound.kind.continuous:
        image = axes.imshow(cells, "viridis", alpha=strength, aspect="auto", interpolation="none")
        axes.figure.colorbar(image, label="Dose", pad=0.02, aspect=30)
    else:
        shades = [_shade(arm, strength) for arm in range(len(sample.treatment.arms))]
        scale = Normalize(-0.5, len(shades) - 0.5)
        axes.imshow(cells, ListedColormap(shades), scale, aspect="auto", interpolation="none")
        entries += zip((Patch(facecolor=shade) for shade in shades), sample.treatment.titles, strict=True)
    if np.isnan(cells).any():
        entries.append((Patch(facecolor="white", edgecolor="#bbbbbb"), "not in the study"))
    _time_axis(axes, sample)
    return entries


def _time_axis(axes: Axes, sample: Sample) -> None:
    periods = sample.data.periods
    steps = MaxNLocator(6, integer=True, min_n_ticks=1).tick_values(0, max(len(periods) - 1, 1))
    ticks = [int(step) for step in steps if 0 <= step < len(periods)] if "time" in sample.data.keys else []
    axes.set_xticks(ticks, [str(periods[tick]).removesuffix(" 00:00:00") for tick in ticks])
    axes.set_xlim(-0.5, len(periods) - 0.5)
    axes.set_xlabel(short(sample.data.keys.get("time", ""), 60, 1))
