"""One formula at the rows that it models, as a design matrix or as a table of its variables."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats
from mzic.formula.conditioning import conditioned
from mzic.formula.design import Design
from mzic.formula.factors import Factor, label
from mzic.formula.layout import Layout, lay_out
from mzic.formula.variables import Variable
from mzic.sample.reading import finite, reader
from mzic.sample.sample import Study
from mzic.sample.timeline import Rows

_SAMPLE = 4096


@frozen(eq=False)
class Inputs:
    layout: Layout
    rows: Rows
    category: int = 0

    @classmethod
    def of(
        cls, study: Study, role: str, rows: Rows, fitted: Bools | None = None, category: int | None = None
    ) -> "Inputs":
        """Levels come from all the rows, and knots from those that will be `fitted`."""

        def sample(factor: Factor, variable: Variable) -> Floats:
            where = rows[fitted] if factor.knots and fitted is not None else rows
            if factor.on_calendar:
                where = rows.timeline.cells(np.flatnonzero(np.bincount(where.cell)))
            values = finite(variable, where, factor.name)
            return values[:, category] if variable.per_category and category is not None else values.ravel()

        return cls(learn_layout(study, role, sample), rows, category or 0)

    def conditioned(self) -> "Inputs":
        """The same formula, with columns whose cross-products rounding cannot spoil."""
        some = self.rows[:: len(self.rows) // _SAMPLE + 1]
        return evolve(self, layout=conditioned(self.layout, reader(some)))

    def at(self, rows: Rows) -> "Inputs":
        return evolve(self, rows=rows)

    def matrix(self) -> Floats:
        return self.layout.matrix(reader(self.rows, self.category), len(self.rows))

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

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A column for each number, and a 0/1 column for each level. Products and smooths are the learner's job."""
        read, columns = reader(self.rows, self.category), {}
        for factor in self.layout.factors:
            for name, variable in zip(factor.variable_names, factor.variables, strict=True):
                values = read(variable, name)
                if factor.levels is None:
                    columns[name] = values
                else:
                    columns |= {f"{name}[{label(variable, v)}]": (values == v).astype(float) for v in factor.levels}
        return pd.DataFrame(columns or {"Intercept": np.ones(len(self.rows))})


def learn_layout(study: Study, role: str, sample: Callable[[Factor, Variable], Floats]) -> Layout:
    """A formula's layout, with levels and knots taken from a sample of each variable's values."""
    factors = {
        node: factor.learn([sample(factor, v) for v in factor.variables], penalised=role in ("treat", "outcome"))
        if factor.knots or factor.categorical
        else factor
        for node, factor in study.bound.factors[role].items()
    }
    return lay_out(study.bound.spec.formulas[role], factors, len(study.data.categories))
