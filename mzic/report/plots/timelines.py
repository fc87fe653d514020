"""Who was treated when, and who visited."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mzic.arrays import Floats
from mzic.options import whole
from mzic.report.plots.canvas import FAINT, canvas, colour, finished, label_rows, legend, short
from mzic.sample.sample import Study

if TYPE_CHECKING:
    from mzic.fit import Fit

_MOST_ROWS = 1_000
_MOST_LABELS = 40


def arm_labels(study: Study) -> list[str]:
    if study.bound.kind == "binary":
        return ["untreated", "treated"]
    return [f"treat = {study.arm_name(arm)}" for arm in range(len(study.arms))]


def treatment(fit: "Fit") -> Figure:
    study = fit._data('plot("treatment")').study
    data = study.data
    # A calendar with a row per subject makes each subject a region, whose name is an id.
    if not study.bound.regional or data.keys.get("region", "") == data.keys.get("subject"):
        return _by_period(study)
    cells = np.full(len(study.at_risk), np.nan)
    cells[study.assignments[0].cell] = study.assigned
    cells[study.at_risk == 0] = np.nan
    step = -(-len(data.regions) // _MOST_ROWS)
    names = [short(name, 24, 1) for name in data.regions[::step]]
    figure = canvas(8, 1.3 + 0.17 * np.clip(len(names), 3, _MOST_LABELS))
    axes = figure.subplots()
    entries = _paint(axes, study, cells.reshape(len(data.regions), -1)[::step], 1)
    every = -(-len(names) // _MOST_LABELS)
    axes.set_yticks(range(0, len(names), every), names[::every])
    if entries:
        legend(figure, entries)
    return finished(figure, "Treatment by region and time" + f" (one region in {step})" * (step > 1))


def _by_period(study: Study) -> Figure:
    """Each arm's share of the subjects at risk, or their mean dose."""
    rows, count, dose = study.assignments[0], study.timeline.periods, study.bound.kind == "dose"
    start, stop, weights = rows.period, rows.period + 1, (study.at_risk[rows.cell] > 0).astype(float)
    if rows.spell is not None and len(rows) == len(study.spells):
        start, stop, weights = study.spells.start, study.spells.stop, np.ones(len(rows))

    def total(values: Floats) -> Floats:
        return np.cumsum(np.bincount(start, values, count + 1) - np.bincount(stop, values, count + 1))[:-1]

    at_risk = np.where(study.at_risk.reshape(-1, count).any(axis=0), total(weights), np.nan)
    figure = canvas(8 if count > 3 else 5, 3.2)
    axes, edges = figure.subplots(), np.arange(count + 1) - 0.5
    _time_axis(axes, study)
    if dose:
        axes.stairs(total(weights * study.assigned) / at_risk, edges, baseline=None, color=colour(0), linewidth=1.5)
        axes.set_ylabel("Mean dose")
        return finished(figure, "Dose among the subjects at risk")
    below, entries = np.zeros(count), []
    for arm, label in reversed(list(enumerate(arm_labels(study)))):
        above = below + np.nan_to_num(total(weights * (study.assigned == arm)) / at_risk)
        entries.append((axes.stairs(above, edges, baseline=below, fill=True, color=_shade(arm, 1)), label))
        below = above
    axes.set_ylim(0, 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure, entries[::-1])
    return finished(figure, "Treatment among the subjects at risk")


def visits(fit: "Fit", *, subjects: int = 20, seed: int = 0) -> Figure:
    study = fit._data('plot("visits")').study
    whole("subjects", subjects, 1)
    whole("seed", seed, 0)
    everyone = np.flatnonzero(np.bincount(study.spells.subject))
    drawn = np.random.default_rng(seed).choice(everyone, min(subjects, len(everyone), _MOST_ROWS), replace=False)
    drawn = drawn[np.argsort(study.data.home[drawn], kind="stable")]
    place = np.full(len(study.data.subjects), -1)
    place[drawn] = np.arange(len(drawn))

    cells = np.full((len(drawn), study.timeline.periods), np.nan)
    for block in study.spells[place[study.spells.subject] >= 0].periods():
        rows = block[study.at_risk[block.cell] > 0]
        values = rows.read(study.bound.treat)[:, 0]
        arms = values if study.bound.kind == "dose" else (values[:, None] == study.arms).argmax(axis=1)
        cells[place[rows.subject], rows.period] = arms
    figure = canvas(8, 1.3 + 0.2 * np.clip(len(drawn), 5, 100))
    axes = figure.subplots()
    entries = _paint(axes, study, cells, 0.4)
    axes.hlines(np.arange(len(drawn)) + 0.5, *axes.get_xlim(), color="white", linewidth=min(2, 200 / len(drawn)))
    label_rows(axes, [""] * len(drawn))
    axes.set_ylabel("Subjects")

    theirs = place[study.visits.subject] >= 0
    share = (study.outcomes[:, theirs] != 0).mean(axis=0)
    axes.scatter(study.visits.period[theirs], place[study.visits.subject[theirs]], 4 + 32 * share, "black", linewidth=0)
    for size, label in ((2, "visit, all zeros"), (6, "visit, no zeros")):
        entries.append((Line2D([], [], marker="o", color="black", linestyle="", markersize=size, mew=0), label))
    legend(figure, entries)
    return finished(figure, f"Visits of {len(drawn):,} of the {len(everyone):,} subjects, drawn at random")


def _shade(arm: int, strength: float) -> tuple[float, float, float, float]:
    return to_rgba(colour(arm - 1), strength * (1, 0.6, 0.3)[(arm - 1) // 7]) if arm else to_rgba(FAINT)


def _paint(axes: Axes, study: Study, cells: Floats, strength: float) -> list[tuple[Any, str]]:
    """Colour a row's periods by their treatment. Returns what the legend needs."""
    entries: list[tuple[Any, str]] = []
    if study.bound.kind == "dose":
        image = axes.imshow(cells, "viridis", alpha=strength, aspect="auto", interpolation="none")
        axes.figure.colorbar(image, label="Dose", pad=0.02, aspect=30)
    else:
        shades = [_shade(arm, strength) for arm in range(len(study.arms))]
        scale = Normalize(-0.5, len(shades) - 0.5)
        axes.imshow(cells, ListedColormap(shades), scale, aspect="auto", interpolation="none")
        entries += [(Patch(facecolor=shade), label) for shade, label in zip(shades, arm_labels(study), strict=True)]
    if np.isnan(cells).any():
        entries.append((Patch(facecolor="white", edgecolor="#bbbbbb"), "not in the study"))
    _time_axis(axes, study)
    return entries


def _time_axis(axes: Axes, study: Study) -> None:
    periods = study.data.periods
    steps = MaxNLocator(6, integer=True, min_n_ticks=1).tick_values(0, max(len(periods) - 1, 1))
    ticks = [int(step) for step in steps if 0 <= step < len(periods)] if "time" in study.data.keys else []
    axes.set_xticks(ticks, [str(periods[tick]).removesuffix(" 00:00:00") for tick in ticks])
    axes.set_xlim(-0.5, len(periods) - 0.5)
    axes.set_xlabel(short(study.data.keys.get("time", ""), 60, 1))
