"""Clusters: the units that the variance treats as independent."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats, Ints
from mzic.errors import SpecError
from mzic.formula.factors import label
from mzic.formula.variables import Level, Variable
from mzic.sample.reading import finite
from mzic.sample.sample import Study
from mzic.sample.timeline import Rows
from mzic.sample.variables import defined


@frozen(eq=False)
class Clusters:
    """Numbered from 0, in order of time if `in_time`. `member` is per cell if `by_cell`, else per spell."""

    name: str
    member: Ints
    by_cell: bool
    labels: tuple[str, ...]
    occupied: Bools
    """Which have a subject at risk with some weight. The others matter only through the propensity."""
    in_time: bool = False

    def __len__(self) -> int:
        return len(self.occupied)

    @property
    def count(self) -> int:
        return int(self.occupied.sum())

    def without_gaps(self) -> "Clusters":
        """Each cluster that is not occupied joins the one before it, so that it takes no place in time."""
        if self.occupied.all():
            return self
        labels = tuple(compress(self.labels, self.occupied))
        member = np.maximum(np.cumsum(self.occupied) - 1, 0)[self.member]
        return evolve(self, member=member, labels=labels, occupied=self.occupied[self.occupied])

    def holds(self, rows: Rows) -> bool:
        return self.by_cell or rows.spell is not None

    def of(self, rows: Rows) -> Ints:
        assert self.holds(rows)
        return self.member[rows.cell if self.by_cell else rows.spell]


@frozen(eq=False)
class Crossing:
    """The intersections of two clusterings, and the cluster of each that every intersection lies in."""

    clusters: Clusters
    first: Ints
    second: Ints


def crossing(study: Study, first: Clusters, second: Clusters) -> Crossing:
    """Where one clustering is of subjects and the other of cells, a spell counts in the cell of its last period."""
    by_cell = first.by_cell and second.by_cell
    rows = study.timeline.cells() if by_cell else study.spells.lasts()
    member, pairs = pd.factorize(first.of(rows) * len(second) + second.of(rows))
    occupied = np.bincount(member, study.weighted if by_cell else study.weights(rows)) > 0
    clusters = Clusters(f"{first.name} and {second.name}", member, by_cell, (), occupied)
    return Crossing(clusters, *np.divmod(pairs, len(second)))


@frozen(eq=False)
class Clustering:
    """The clusters of a fit: one way, or two ways and their intersections."""

    ways: tuple[Clusters, ...]
    both: Clusters | None = None

    @classmethod
    def of(cls, study: Study, *ways: Clusters) -> "Clustering":
        return cls(ways, crossing(study, *ways).clusters if len(ways) > 1 else None)

    @classmethod
    def named(cls, study: Study, names: Sequence[str]) -> "Clustering":
        return cls.of(study, *[clusters_of(study, name) for name in names] or [clusters_of(study, None)])

    @property
    def name(self) -> str:
        return " and ".join(way.name for way in self.ways)

    @property
    def count(self) -> int:
        return min(way.count for way in self.ways)


def clusters_of(study: Study, name: str | None) -> Clusters:
    """By default periods for a regional treatment, and subjects for one that each has their own of."""
    if name is None:
        name = "subject" if not study.bound.regional else "time" if study.timeline.periods > 1 else "region"
    variable = study.bound.named("cluster", name)
    if variable.level is Level.ROW and study.data.records is None:
        raise SpecError(f'cluster={name!r} must be "time", "region", "subject", or a calendar or subject column.')

    cells = study.timeline.cells()
    by_cell = np.full(len(cells), np.nan)
    if Level.SPELL not in variable.level:
        usable = (defined(variable, cells)[:, 0] & study.bound.open) | (study.at_risk > 0)
        by_cell[usable] = finite(variable, cells[usable], name)[:, 0]
        return _of_cells(study, name, variable, by_cell)

    # A subject's column that is the same throughout each region, or each cell, holds the calendar's rows too.
    rows = study.spells.firsts()
    values = finite(variable, rows, name)[:, 0]
    for groups, periods in ((rows.region, study.timeline.periods), (rows.cell, 1)):
        of_group = np.full(len(cells) // periods, np.nan)
        of_group[groups] = values
        if (of_group[groups] == values).all() and (periods > 1 or study.spells.size == len(study.spells)):
            return _of_cells(study, name, variable, of_group.repeat(periods))
    distinct, member = np.unique(values, return_inverse=True)
    labels = tuple(label(variable, value) for value in distinct)
    return Clusters(name, member, False, labels, np.bincount(member, study.weights(rows)) > 0)


def runs_of(study: Study, length: int, first: int = 0) -> Clusters:
    """Runs of `length` periods, one of which begins in period `first`."""
    return _of_cells(study, "run", Variable(), np.floor((study.timeline.cells().period - first) / length))


def _of_cells(study: Study, name: str, variable: Variable, by_cell: Floats) -> Clusters:
    """Cells without a value have no one at risk. Each region's make a cluster of their own."""
    cells, usable = study.timeline.cells(), ~np.isnan(by_cell)
    period = cells.period[usable]
    values, inverse = np.unique(by_cell[usable], return_inverse=True)
    begins = np.full(len(values), study.timeline.periods)
    np.minimum.at(begins, inverse, period)
    order = np.argsort(begins, kind="stable")
    member = np.empty(len(cells), dtype=np.int64)
    member[usable] = np.argsort(order)[inverse]
    others, place = np.unique(cells.region[~usable], return_inverse=True)
    member[~usable] = len(values) + place

    by_period = np.zeros(study.timeline.periods, dtype=np.int64)
    by_period[period] = member[usable]
    in_time = (by_period[period] == member[usable]).all() and (np.diff(by_period[np.unique(period)]) >= 0).all()
    if name == "time":
        labels = list(study.data.periods[values[order].astype(int) - 1].astype(str))
    else:
        labels = [label(variable, value) for value in values[order]]
    labels += map(str, study.data.regions[others])
    return Clusters(name, member, True, tuple(labels), np.bincount(member, study.weighted) > 0, bool(in_time))
