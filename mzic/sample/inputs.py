"""One formula at the rows that it models."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats
from mzic.formula.conditioning import conditioned
from mzic.formula.design import Design
from mzic.formula.factors import Factor
from mzic.formula.layout import Layout, lay_out
from mzic.formula.variables import Variable
from mzic.sample.reading import finite, reader
from mzic.sample.sample import Sample
from mzic.sample.timeline import Rows

_SAMPLE = 4096


@frozen(eq=False)
class Inputs:
    """A formula's layout at some rows, for one category if it involves `y`. Learners see it as `Features`."""

    layout: Layout
    rows: Rows
    category: int = 0

    @classmethod
    def of(
        cls, sample: Sample, role: str, rows: Rows, fitted: Bools | None = None, category: int | None = None
    ) -> "Inputs":
        """Levels come from all the rows, and knots from those that will be `fitted`."""

        def values_of(factor: Factor, variable: Variable) -> Floats:
            where = rows[fitted] if factor.knots and fitted is not None else rows
            if factor.on_calendar:
                where = rows.timeline.cells(np.flatnonzero(np.bincount(where.cell)))
            values = finite(variable, where, factor.name)
            return values[:, category] if variable.per_category and category is not None else values.ravel()

        return cls(learn_layout(sample, role, values_of), rows, category or 0)

    def conditioned(self) -> "Inputs":
        """The same span of columns, reparametrised if need be so that rounding cannot spoil their cross-products."""
        some = self.rows[:: len(self.rows) // _SAMPLE + 1]
        return evolve(self, layout=conditioned(self.layout, reader(some)))

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, variable: Variable, title: str) -> Floats:
        return reader(self.rows, self.category)(variable, title)

    def matrix(self) -> Floats:
        return self.layout.matrix(self.read, len(self))

    @cached_property
    def design(self) -> Design:
        cells, place = self.rows.cells
        return Design.of(
            Inputs(self.layout.only(lambda block: block.on_calendar), cells).matrix(),
            place,
            evolve(self, layout=self.layout.only(lambda block: not block.on_calendar)).matrix(),
            self.layout.each_column(lambda block: block.on_calendar),
            centred=bool(self.layout.constant.any()),
        )


def learn_layout(sample: Sample, role: str, values_of: Callable[[Factor, Variable], Floats]) -> Layout:
    """A formula's layout, with levels and knots taken from a sample of each variable's values."""
    factors = {
        node: factor.learn([values_of(factor, v) for v in factor.variables], penalised=role in ("treat", "outcome"))
        if factor.knots or factor.categorical
        else factor
        for node, factor in sample.bound.factors[role].items()
    }
    return lay_out(sample.bound.spec.formulas[role], factors, len(sample.data.categories))
