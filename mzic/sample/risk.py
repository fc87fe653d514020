"""The visit formula over every subject-period at risk, without a table of subjects by periods.

Each column is a calendar factor times an own factor. Where own factors are constant over spells and the
calendar factors that multiply them take few distinct values, one pass over spells per value is enough.
Otherwise the subject-periods go by in blocks.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen

from mzic.arrays import CHUNK, Bools, Floats, Ints, chunks
from mzic.formula.factors import Factor
from mzic.formula.layout import Block, Layout
from mzic.formula.variables import Level, Variable
from mzic.sample.inputs import Inputs, learn_layout
from mzic.sample.reading import finite, reader
from mzic.sample.sample import Study
from mzic.sample.timeline import Rows

_KEPT = 1 << 23
"""Pieces are kept between passes if they hold no more numbers than this."""


@frozen(eq=False)
class Piece:
    """Runs of cells `first <= cell < stop`; single cells if `stop` is None. They count only where `cells` is true.

    A subject-period's columns are `RiskSet.calendar[cell]`, plus `own` in the columns that are `RiskSet.is_own`.
    """

    spell: Ints | slice
    first: Ints
    stop: Ints | None
    own: Floats
    cells: int
    """A row of `RiskSet.classes`."""


@frozen(eq=False)
class RiskSet:
    study: Study
    layout: Layout
    _between_passes: dict[str, Any] = field(factory=dict, init=False)

    @classmethod
    def of(cls, study: Study, *, conditioned: bool = True) -> "RiskSet":
        def sample(factor: Factor, variable: Variable) -> Floats:
            if factor.on_calendar:
                return finite(variable, study.timeline.cells(np.flatnonzero(study.at_risk)), factor.name).ravel()
            if variable.level is Level.SPELL:
                return finite(variable, study.spells.firsts(), factor.name).ravel()
            seen = np.empty(0)
            for block in study.periods():
                seen = np.union1d(seen, finite(variable, block, factor.name))
                if len(seen) > 1 << 16:
                    seen = seen[np.linspace(0, len(seen) - 1, 1 << 15).astype(int)]
            return seen

        layout = learn_layout(study, "visit", sample)
        if conditioned:
            layout = Inputs(layout, study.visits).conditioned().layout
        return cls(study, layout.only(lambda block: bool(block.factors)))

    @cached_property
    def visits(self) -> Inputs:
        return Inputs(self.layout, self.study.visits)

    def involves_treat(self, block: Block) -> bool:
        return any(self.study.bound.involves_treat(v) for factor in block.factors for v in factor.variables)

    def blocks(self) -> Iterator[tuple[Inputs, Bools]]:
        """Every subject-period at risk, and whether it was a visit."""
        visits = self.study.visits
        visit_period = np.full(len(self.study.spells), -1)
        visit_period[visits.spell] = visits.period
        for rows in self.study.periods():
            yield Inputs(self.layout, rows), visit_period[rows.spell] == rows.period

    @cached_property
    def is_own(self) -> Bools:
        return self.layout.each_column(lambda block: not block.on_calendar)

    @property
    def calendar(self) -> Floats:
        """Cells by columns, with own factors at their means."""
        result = self._calendar_factors.copy()
        result[:, self.is_own] *= self._means
        return result

    @property
    def classes(self) -> Bools:
        """For each class of cells, which cells are in it."""
        return self._grouping[0]

    def pieces(self) -> Iterator[Piece]:
        spells = self.study.spells
        rows = len(spells) * len(self.classes) if self._grouping[1] is not None else spells.size
        if rows * (self.is_own.sum() + 2) > _KEPT:
            return self._pieces()
        if "pieces" not in self._between_passes:
            self._between_passes["pieces"] = list(self._pieces())
        kept: list[Piece] = self._between_passes["pieces"]
        return iter(kept)

    def release(self) -> None:
        """Free what is kept between passes. A later pass makes it again."""
        self._between_passes.clear()

    def _pieces(self) -> Iterator[Piece]:
        multipliers = self._grouping[1]
        if multipliers is None:
            by_cell = self._calendar_factors[:, self.is_own]
            for rows in self.study.periods():
                assert rows.spell is not None
                yield Piece(rows.spell, rows.cell, None, (self._own(rows) - self._means) * by_cell[rows.cell], 0)
            return
        if "spells" not in self._between_passes:
            own = self._own(self.study.spells.firsts())
            own -= self._means
            self._between_passes["spells"] = *self.study.spells.cell_range(), own
        first, stop, own = self._between_passes["spells"]
        for spells in chunks(len(own), max(CHUNK, len(self.study.at_risk))):
            for number, multiplier in enumerate(multipliers):
                yield Piece(spells, first[spells], stop[spells], own[spells] * multiplier, number)

    @cached_property
    def _grouping(self) -> tuple[Bools, Floats | None]:
        """The classes of cells, and each one's multipliers of the own factors; None if spells will not do."""
        inside, spells = self.study.at_risk > 0, self.study.spells
        if all(factor.level is not Level.ROW for factor in self.layout.factors):
            multipliers, member = np.unique(self._calendar_factors[inside][:, self.is_own], axis=0, return_inverse=True)
            if len(multipliers) * len(spells) < spells.size:
                classes = np.zeros((len(multipliers), len(inside)), dtype=bool)
                classes[member.ravel(), np.flatnonzero(inside)] = True
                return classes, multipliers
        return inside[None], None

    @cached_property
    def _calendar_factors(self) -> Floats:
        inside = np.flatnonzero(self.study.at_risk)
        result = np.zeros((len(self.study.at_risk), self.layout.width))
        read = reader(self.study.timeline.cells(inside))
        result[inside] = self.layout.matrix(read, len(inside), lambda factor: factor.on_calendar)
        return result

    def _own(self, rows: Rows) -> Floats:
        layout = self.layout.only(lambda block: not block.on_calendar)
        return layout.matrix(reader(rows), len(rows), lambda factor: not factor.on_calendar)

    @cached_property
    def _means(self) -> Floats:
        """Own factors are centred, near their means, so that a column like `year` cannot overflow."""
        visits = self.study.visits
        return np.asarray(self._own(visits[:: len(visits) // CHUNK + 1]).mean(axis=0))
