"""Clusters: the units that the variance treats as independent."""

import numpy as np
from attrs import frozen

from mzic.arrays import Bools, Ints
from mzic.errors import SpecError
from mzic.formula.factors import label
from mzic.formula.variables import Level
from mzic.panel.study.reading import finite
from mzic.panel.study.study import Study
from mzic.panel.study.timeline import Rows
from mzic.panel.study.variables import defined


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
    keys = study.data.keys
    if name is None:
        own_calendar = keys.get("region") == keys.get("subject")
        name = "time" if study.bound.regional and not own_calendar else "subject"
        if name == "time" and study.timeline.periods == 1:
            name = "region"
    variable = study.bound.named("cluster", name)
    if variable.level is Level.ROW and study.data.records is None:
        raise SpecError(f'cluster={name!r} must be "time", "region", "subject", or a calendar or subject column.')

    if Level.SPELL in variable.level:
        values, member = np.unique(finite(variable, study.spells.firsts(), name)[:, 0], return_inverse=True)
        labels = tuple(label(variable, value) for value in values)
        # Clusters made of whole regions hold those regions' calendars too.
        home = study.data.home[study.spells.subject]
        of_region = np.full(len(study.data.regions), -1)
        of_region[home] = member
        if (of_region[home] != member).any():
            return Clusters(name, member, False, labels, np.ones(len(values), dtype=bool))
        empty = np.flatnonzero(of_region < 0)
        of_region[empty] = len(values) + np.arange(len(empty))
        member, labels = (
            of_region.repeat(study.timeline.periods),
            (*labels, *map(str, study.data.regions[empty])),
        )
        return Clusters(name, member, True, labels, np.arange(len(labels)) < len(values))

    cells = study.timeline.cells()
    usable = (defined(variable, cells)[:, 0] & study.data.listed) | (study.at_risk > 0)
    found = finite(variable, cells[usable], name)[:, 0]
    values, first, inverse = np.unique(found, return_index=True, return_inverse=True)
    order = np.argsort(cells.period[usable][first], kind="stable")
    member = np.zeros(len(cells), dtype=np.int64)
    member[usable] = np.argsort(order)[inverse]
    by_period = np.zeros(study.timeline.periods, dtype=np.int64)
    by_period[cells.period[usable]] = member[usable]
    in_time = (by_period[cells.period] == member)[usable].all()
    in_time &= (np.diff(by_period[np.unique(cells.period[usable])]) >= 0).all()
    if name == "time":
        labels = tuple(study.data.periods[values[order].astype(int) - 1].astype(str))
    else:
        labels = tuple(label(variable, value) for value in values[order])
    return Clusters(name, member, True, labels, np.bincount(member, study.at_risk) > 0, bool(in_time))
