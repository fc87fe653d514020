"""Clusters: the units that the variance treats as independent."""

import numpy as np
from attrs import frozen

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
    """Which have a subject at risk. The others matter only through the propensity."""
    in_time: bool = False

    def __len__(self) -> int:
        return len(self.occupied)

    @property
    def count(self) -> int:
        return int(self.occupied.sum())

    def holds(self, rows: Rows) -> bool:
        return self.by_cell or rows.spell is not None

    def of(self, rows: Rows) -> Ints:
        assert self.holds(rows)
        return self.member[rows.cell if self.by_cell else rows.spell]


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
        usable = (defined(variable, cells)[:, 0] & study.data.listed) | (study.at_risk > 0)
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
    return Clusters(name, member, False, labels, np.ones(len(labels), dtype=bool))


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
    return Clusters(name, member, True, tuple(labels), np.bincount(member, study.at_risk) > 0, bool(in_time))
