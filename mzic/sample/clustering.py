"""The clusters that `cluster=` names, in one way or two."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.arrays import Floats, Ints
from mzic.engine.clusters import Clusters
from mzic.errors import SpecError
from mzic.formula.factors import label
from mzic.formula.variables import Level, Variable
from mzic.sample.observed import defined
from mzic.sample.reading import finite
from mzic.sample.sample import Sample


@frozen(eq=False)
class Crossing:
    """The intersections of two clusterings, and the cluster of each that every intersection lies in."""

    clusters: Clusters
    first: Ints
    second: Ints


def crossing(sample: Sample, first: Clusters, second: Clusters) -> Crossing:
    """Where one clustering is of subjects and the other of cells, a spell counts in the cell of its last period."""
    by_cell = first.by_cell and second.by_cell
    rows = sample.timeline.cells() if by_cell else sample.spells.lasts()
    member, pairs = pd.factorize(first.of(rows) * len(second) + second.of(rows))
    occupied = np.bincount(member, sample.weighted if by_cell else sample.weights(rows)) > 0
    clusters = Clusters(f"{first.name} and {second.name}", member, by_cell, (), occupied)
    return Crossing(clusters, *np.divmod(pairs, len(second)))


@frozen(eq=False)
class Clustering:
    """The clusters of a fit: one way, or two ways and their intersections."""

    ways: tuple[Clusters, ...]
    both: Clusters | None = None

    @classmethod
    def of(cls, sample: Sample, *ways: Clusters) -> "Clustering":
        return cls(ways, crossing(sample, *ways).clusters if len(ways) > 1 else None)

    @classmethod
    def named(cls, sample: Sample, names: Sequence[str]) -> "Clustering":
        return cls.of(sample, *[clusters_of(sample, name) for name in names] or [clusters_of(sample, None)])

    @property
    def name(self) -> str:
        return " and ".join(way.name for way in self.ways)

    @property
    def count(self) -> int:
        return min(way.count for way in self.ways)


def clusters_of(sample: Sample, name: str | None) -> Clusters:
    """By default periods for a regional treatment, and subjects for one that each has their own of."""
    if name is None:
        name = "subject" if not sample.bound.regional else "time" if sample.timeline.periods > 1 else "region"
    variable = sample.bound.named("cluster", name)
    if variable.level is Level.ROW and sample.data.records is None:
        raise SpecError(f'cluster={name!r} must be "time", "region", "subject", or a calendar or subject column.')

    cells = sample.timeline.cells()
    by_cell = np.full(len(cells), np.nan)
    if Level.SPELL not in variable.level:
        usable = (defined(variable, cells)[:, 0] & sample.bound.open) | (sample.at_risk > 0)
        by_cell[usable] = finite(variable, cells[usable], name)[:, 0]
        return _of_cells(sample, name, variable, by_cell)

    # A subject's column that is the same throughout each region, or each cell, holds the calendar's rows too.
    rows = sample.spells.firsts()
    values = finite(variable, rows, name)[:, 0]
    for groups, periods in ((rows.region, sample.timeline.periods), (rows.cell, 1)):
        of_group = np.full(len(cells) // periods, np.nan)
        of_group[groups] = values
        if (of_group[groups] == values).all() and (periods > 1 or sample.spells.size == len(sample.spells)):
            return _of_cells(sample, name, variable, of_group.repeat(periods))
    distinct, member = np.unique(values, return_inverse=True)
    labels = tuple(label(variable, value) for value in distinct)
    return Clusters(name, member, False, labels, np.bincount(member, sample.weights(rows)) > 0)


def runs_of(sample: Sample, length: int, first: int = 0) -> Clusters:
    """Runs of `length` periods, one of which begins in period `first`."""
    return _of_cells(sample, "run", Variable(), np.floor((sample.timeline.cells().period - first) / length))


def _of_cells(sample: Sample, name: str, variable: Variable, by_cell: Floats) -> Clusters:
    """Cells without a value have no one at risk. Each region's make a cluster of their own."""
    cells, usable = sample.timeline.cells(), ~np.isnan(by_cell)
    period = cells.period[usable]
    values, inverse = np.unique(by_cell[usable], return_inverse=True)
    begins = np.full(len(values), sample.timeline.periods)
    np.minimum.at(begins, inverse, period)
    order = np.argsort(begins, kind="stable")
    member = np.empty(len(cells), dtype=np.int64)
    member[usable] = np.argsort(order)[inverse]
    others, place = np.unique(cells.region[~usable], return_inverse=True)
    member[~usable] = len(values) + place

    by_period = np.zeros(sample.timeline.periods, dtype=np.int64)
    by_period[period] = member[usable]
    in_time = (by_period[period] == member[usable]).all() and (np.diff(by_period[np.unique(period)]) >= 0).all()
    if name == "time":
        labels = list(sample.data.periods[values[order].astype(int) - 1].astype(str))
    else:
        labels = [label(variable, value) for value in values[order]]
    labels += map(str, sample.data.regions[others])
    return Clusters(name, member, True, tuple(labels), np.bincount(member, sample.weighted) > 0, bool(in_time))
