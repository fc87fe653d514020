"""The subject-periods and visits of a panel that a spec can use."""

from collections.abc import Hashable, Iterator
from functools import cached_property, partial

import numpy as np
from attrs import frozen

from mzic.arrays import Bools, Floats, Ints
from mzic.engine.treatments import Treatment
from mzic.errors import DataError, counted, listing
from mzic.formula.factors import label
from mzic.formula.spec import Spec
from mzic.formula.variables import Level
from mzic.panel.data import Data
from mzic.sample.bound import BoundSpec, bind
from mzic.sample.history import History
from mzic.sample.reading import finite
from mzic.sample.spells import Spells
from mzic.sample.timeline import Rows, Timeline
from mzic.sample.treatment_values import check_treatment


@frozen(eq=False)
class Sample:
    """The analysis sample: who is at risk when, their visits, and the treatment that they got."""

    bound: BoundSpec
    spells: Spells
    at_risk: Ints
    """The number of subjects in each cell. Where it is 0, spells that cross the cell do not count."""
    visits: Rows
    outcomes: Floats
    """Categories by visits."""
    notes: tuple[str, ...]
    key: Hashable
    """Equal for two samples that have the same data, spells, visits and definitions."""

    @classmethod
    def of(cls, spec: Spec, data: Data) -> "Sample":
        bound, timeline = bind(spec, data), Timeline(data)
        windows = frozenset(each.window for each in bound.history() if each.window is not None)
        everything = Spells.of(timeline, windows)
        spells, cells, undefined = _with_history(everything, bound.history(), bound.open)

        at_risk, stop = spells.at_risk() * cells, spells.cell_range()[1]
        ends = spells.lasts()
        place = np.minimum(ends.visits_before, len(data.visitor) - 1)
        seen = (data.visitor[place] == ends.subject) & (data.visited[place] == ends.period) & cells[stop - 1]
        place = place[seen]

        causes = listing(each.call for each in undefined)
        if not len(place):
            cause = f"with earlier history for {causes}. Give a default=" if undefined else "in the calendar's window"
            raise DataError(f"there is no visit {cause}, or check the dates of the visits and the calendar.")
        notes, size = [], everything.size
        if shut := int((data.listed & ~bound.open).sum()):
            size = int(everything.at_risk() @ bound.open)
            notes.append(
                f"The treatment is blank in {counted(shut, 'region-period')} without a visit. They count as shut: "
                "they are left out, and history gives them the reference treatment."
            )
        if undefined:
            notes.append(
                f"Left out {counted(size - int(at_risk.sum()), 'subject-period')} with "
                f"{counted(int((data.visited >= 0).sum()) - len(place), 'visit')}, having no history for "
                f"{causes}. A default= keeps them."
            )
        outcomes = np.empty((len(data.categories), len(place)))
        for category, row in enumerate(outcomes):
            row[:] = data.outcomes[:, category][place]
        key = data, frozenset(spec.definitions.values()), windows, frozenset(each.call for each in undefined)
        return cls(bound, spells, at_risk, ends[seen], outcomes, tuple(notes), key)

    @property
    def timeline(self) -> Timeline:
        return self.spells.timeline

    @property
    def data(self) -> Data:
        return self.timeline.data

    @property
    def always_visits(self) -> bool:
        return bool(len(self.visits) == self.at_risk.sum())

    def subject_periods(self) -> Iterator[Rows]:
        """Every subject-period at risk, in batches."""
        batches = (rows[self.at_risk[rows.cell] > 0] for rows in self.spells.subject_periods())
        return (rows for rows in batches if len(rows))

    def weights(self, rows: Rows) -> Floats:
        """The user's weights. The calendar's rows have none: a region's treatment is one draw."""
        if self.spells.weights is None or rows.spell is None:
            return np.broadcast_to(1.0, len(rows))
        return self.spells.weights[rows.spell]

    @cached_property
    def weighted(self) -> Bools:
        """The cells in which someone with a weight above 0 is at risk."""
        if self.spells.weights is None:
            return self.at_risk > 0
        weights = np.bincount(self.spells.cell_range()[0], self.spells.weights, len(self.at_risk))
        return (self.at_risk > 0) & (weights > 0)

    @cached_property
    def assignments(self) -> tuple[Rows, Floats, Ints]:
        """The rows at which treatment is assigned, their weights, and each visit's place among them."""
        assert self.visits.spell is not None
        if self.bound.regional:
            known = _known(self.bound.history("treat"), self.timeline.cells()) & self.bound.open
            rows = self.timeline.cells(np.flatnonzero(known))
            weights = self.weights(rows)
            if self.spells.weights is not None:
                weights = weights * (self.weighted | (self.at_risk == 0))[rows.cell]
            return rows, weights, (np.cumsum(known) - 1)[self.visits.cell]
        if self.spells.size == len(self.spells):
            return self.spells.firsts(), self.weights(self.spells.firsts()), self.visits.spell
        if not any(Level.CALENDAR in variable.level for variable in self.bound.variables("treat")):
            before = np.r_[0, np.cumsum(self.at_risk > 0)]
            first, stop = self.spells.cell_range()
            return self.spells.firsts(), (before[stop] - before[first]).astype(float), self.visits.spell
        spell, period = np.hstack([np.array([each.spell, each.period]) for each in self.subject_periods()])
        rows = Rows(self.timeline, self.spells.subject[spell], period, spell=spell)
        return rows, self.weights(rows), np.searchsorted(spell, self.visits.spell, side="right") - 1

    @cached_property
    def treatment(self) -> Treatment:
        bound, values = self.bound, self.bound.treat.ordered(np.unique(self._assigned))
        check_treatment(bound, values, self.assignments[0], self._assigned)
        arms = bound.kind.arms_among(values, bound.reference)
        mean = np.average(self._assigned[self.assignments[2]], weights=self.weights(self.visits))
        return bound.kind(arms, tuple(label(bound.treat, each) for each in arms), float(mean))

    @cached_property
    def assigned(self) -> Floats:
        """The treatment at each of `assignments`: a dose, or a position among the arms."""
        return self.treatment.coded(self._assigned)

    @property
    def observed(self) -> Floats:
        """`assigned` as the propensity predicts it: exposures by rows."""
        return self.treatment.observed(self.assigned)

    @cached_property
    def received(self) -> Floats:
        """`assigned`, at each visit."""
        return self.assigned[self.assignments[2]]

    @cached_property
    def reference(self) -> Bools:
        """The visits that the outcome model learns from."""
        return self.treatment.reference(self.received)

    @cached_property
    def _assigned(self) -> Floats:
        return finite(self.bound.treat, self.assignments[0], "treat")[:, 0]

    @cached_property
    def unshared(self) -> tuple[float, float]:
        """The treatment's variance among subjects within periods, and within cells, each as a share of the total."""
        rows, values = self.assignments[0], self.assigned - self.assigned.mean()
        cells = len(self.at_risk)
        if rows.spell is None:
            sums = [np.bincount(rows.cell, values**power, cells) * self.at_risk for power in (1, 2)]
        else:
            first, stop = self.spells.cell_range() if len(rows) == len(self.spells) else (rows.cell, rows.cell + 1)
            changes = (np.bincount(first, v, cells + 1) - np.bincount(stop, v, cells + 1) for v in (values, values**2))
            sums = [np.cumsum(change)[:-1] * (self.at_risk > 0) for change in changes]
        moments = np.array([self.at_risk, *sums]).reshape(3, -1, self.timeline.periods)

        def variance(within: Floats) -> float:
            count, total, squares = within.reshape(3, -1)
            return float((squares - total**2 / np.maximum(count, 1)).sum() / max(np.maximum(count - 1, 0).sum(), 1))

        overall = variance(moments.sum(axis=(1, 2))) or 1.0
        return variance(moments.sum(axis=1)) / overall, variance(moments) / overall


def _known(history: list[History], rows: Rows) -> Bools:
    known = np.ones(len(rows), dtype=bool)
    for each in history:
        known &= each.defined(rows).all(axis=1)
    return known


def _with_history(spells: Spells, history: list[History], cells: Bools) -> tuple[Spells, Bools, list[History]]:
    """The spells and cells at which every history function has a value, and those that left any out."""
    timeline = spells.timeline
    cells, undefined = cells.copy(), []
    for each in history:
        if each.default is not None or not len(spells):
            continue
        before = spells.size, cells.sum()
        if each.defined_by is Level.CALENDAR:
            cells &= _known([each], timeline.cells())
        elif each.defined_by is Level.SPELL:
            spells = spells[_known([each], spells.firsts())]
        else:
            spells = spells.where(partial(_known, [each]))
        if before != (spells.size, cells.sum()):
            undefined.append(each)
    first, stop = spells.cell_range()
    usable = np.r_[0, np.cumsum(cells)]
    return spells[usable[stop] > usable[first]], cells, undefined
