"""The visit formula over every subject-period at risk, without a table of subjects by periods.

Each column is a calendar factor times an own factor. Where own factors are constant over spells and the
calendar factors that multiply them take few distinct values, one pass over spells per value is enough.
Otherwise the subject-periods go by in batches.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen

from mzic.arrays import CHUNK, Bools, Floats, Ints, chunks
from mzic.backends.protocol import Piece
from mzic.formula.factors import Factor
from mzic.formula.layout import Block, Layout
from mzic.formula.variables import Level, Variable
from mzic.sample.inputs import Inputs, learn_layout
from mzic.sample.reading import finite, reader
from mzic.sample.sample import Sample
from mzic.sample.timeline import Rows

_KEPT = 1 << 23
"""Pieces are kept between passes if they hold no more numbers than this."""


@frozen(eq=False)
class RiskSet:
    """The columns of `visit ~` for everyone at risk. Learners see it as `AtRisk`."""

    sample: Sample
    layout: Layout
    _between_passes: dict[str, Any] = field(factory=dict, init=False)

    @classmethod
    def of(cls, sample: Sample, *, conditioned: bool = True) -> "RiskSet":
        def values_of(factor: Factor, variable: Variable) -> Floats:
            if factor.on_calendar:
                return finite(variable, sample.timeline.cells(np.flatnonzero(sample.at_risk)), factor.name).ravel()
            if variable.level is Level.SPELL:
                return finite(variable, sample.spells.firsts(), factor.name).ravel()
            seen = np.empty(0)
            for rows in sample.subject_periods():
                seen = np.union1d(seen, finite(variable, rows, factor.name))
                if len(seen) > 1 << 16:
                    seen = seen[np.linspace(0, len(seen) - 1, 1 << 15).astype(int)]
            return seen

        layout = learn_layout(sample, "visit", values_of)
        if conditioned:
            layout = Inputs(layout, sample.visits).conditioned().layout
        return cls(sample, layout.only(lambda block: bool(block.factors)))

    @cached_property
    def visits(self) -> Inputs:
        return Inputs(self.layout, self.sample.visits)

    @property
    def at_risk(self) -> Ints:
        return self.sample.at_risk

    @property
    def periods(self) -> int:
        return self.sample.timeline.periods

    @property
    def spell_weights(self) -> Floats | None:
        return self.sample.spells.weights

    @property
    def treated_by_time_alone(self) -> bool:
        return self.sample.unshared[0] < 1e-10

    def involves_treat(self, block: Block) -> bool:
        return any(self.sample.bound.involves_treat(v) for factor in block.factors for v in factor.variables)

    def batches(self) -> Iterator[tuple[Inputs, Bools]]:
        """Every subject-period at risk, and whether it was a visit."""
        visits = self.sample.visits
        visit_period = np.full(len(self.sample.spells), -1)
        visit_period[visits.spell] = visits.period
        for rows in self.sample.subject_periods():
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
        rows = len(self.sample.spells) * len(self.classes) if self._grouping[1] is not None else self.sample.spells.size
        if rows * (self.is_own.sum() + 2) <= _KEPT and "pieces" not in self._between_passes:
            self._between_passes["pieces"] = list(self._pieces())
        return iter(self._between_passes.get("pieces") or self._pieces())

    def release(self) -> None:
        """Free what is kept between passes. A later pass makes it again."""
        self._between_passes.clear()

    def _pieces(self) -> Iterator[Piece]:
        multipliers = self._grouping[1]
        if multipliers is None:
            by_cell = self._calendar_factors[:, self.is_own]
            for rows in self.sample.subject_periods():
                assert rows.spell is not None
                yield Piece(rows.spell, rows.cell, None, (self._own(rows) - self._means) * by_cell[rows.cell], 0)
            return
        if "spells" not in self._between_passes:
            own = self._own(self.sample.spells.firsts())
            own -= self._means
            self._between_passes["spells"] = *self.sample.spells.cell_range(), own
        first, stop, own = self._between_passes["spells"]
        for spells in chunks(len(own), max(CHUNK, len(self.sample.at_risk))):
            for number, multiplier in enumerate(multipliers):
                yield Piece(spells, first[spells], stop[spells], own[spells] * multiplier, number)

    @cached_property
    def _grouping(self) -> tuple[Bools, Floats | None]:
        """The classes of cells, and each one's multipliers of the own factors; None if spells will not do."""
        inside, spells = self.sample.at_risk > 0, self.sample.spells
        if all(factor.level is not Level.ROW for factor in self.layout.factors):
            multipliers, member = np.unique(self._calendar_factors[inside][:, self.is_own], axis=0, return_inverse=True)
            if len(multipliers) * len(spells) < spells.size:
                classes = np.zeros((len(multipliers), len(inside)), dtype=bool)
                classes[member.ravel(), np.flatnonzero(inside)] = True
                return classes, multipliers
        return inside[None], None

    @cached_property
    def _calendar_factors(self) -> Floats:
        inside = np.flatnonzero(self.sample.at_risk)
        result = np.zeros((len(self.sample.at_risk), self.layout.width))
        read = reader(self.sample.timeline.cells(inside))
        result[inside] = self.layout.matrix(read, len(inside), lambda factor: factor.on_calendar)
        return result

    def _own(self, rows: Rows) -> Floats:
        layout = self.layout.only(lambda block: not block.on_calendar)
        return layout.matrix(reader(rows), len(rows), lambda factor: not factor.on_calendar)

    @cached_property
    def _means(self) -> Floats:
        """Own factors are centred, near their means, so that a column like `year` cannot overflow."""
        visits = self.sample.visits
        return np.asarray(self._own(visits[:: len(visits) // CHUNK + 1]).mean(axis=0))
