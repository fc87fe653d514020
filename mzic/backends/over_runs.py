"""The outcome model per subject-period: a quasi-Poisson or linear regression, from running sums over runs."""

from typing import Self

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats, solve_scaled
from mzic.backends.estimability import identified
from mzic.backends.newton import Optimum, Quadratic, minimise, padded
from mzic.design import Design
from mzic.engine.runs import Periods, Product, Values
from mzic.formula.layout import Layout
from mzic.shards import Sharded

_TOLERANCE = 1e-12
"""The last step is then of about 1e-6, and leaves an error of its square."""


@frozen(eq=False)
class RunTask:
    """One shard of the problem: learn the mean of the response at the rows, with their weights."""

    rows: Periods
    design: Design
    response: Values
    logarithmic: bool

    def mean(self, coefficients: Floats) -> list[Product]:
        return mean_of(self.design, coefficients, self.logarithmic)

    def slope(self, mean: list[Product]) -> Product:
        """The mean's derivative in the linear predictor."""
        return mean[0] if self.logarithmic else Product()

    def expected(self, mean: list[Product], *, pearson: bool) -> Quadratic:
        """All that the response does not enter. Pearson's statistic needs a response that is 0 off the visits."""
        rows, values = self.rows, Values(mean)
        found: Floats | float = 0.0
        by_run, by_cell = rows.margins(values)
        if pearson:
            seen, fitted = self.response.at_visits, sum(each.at(rows.run, rows.cell) for each in mean)
            assert seen is not None
            if self.logarithmic:
                found = rows.visit_weights @ (seen * (seen / np.maximum(fitted, 1e-100) - 2)) + by_cell.sum()
            else:
                found = rows.visit_weights @ (seen * (seen - 2 * fitted)) + rows.sum(
                    Values([a * b for a in mean for b in mean])
                )
        total = self.design.join(by_cell @ self.design.calendar, np.dot(by_run, self.design.own))
        return Quadratic(by_cell.sum(), -total, rows.cross(self.design, self.design, self.slope(mean)), float(found))


def mean_of(design: Design, coefficients: Floats, logarithmic: bool) -> list[Product]:
    of_calendar, of_own = design.split(coefficients)
    shared, own = design.calendar @ of_calendar, design.own @ of_own if len(of_own) else 0.0
    if logarithmic:
        return [Product(np.exp(np.clip(own, -200, 200)), np.exp(np.clip(shared, -200, 200)))]
    return [Product(shared=shared), *[Product(own=own)] * bool(len(of_own))]


@frozen(eq=False)
class RunLikelihood:
    """The quasi-likelihood of all the shards."""

    tasks: Sharded[RunTask]
    penalties: Floats
    fixed: Floats
    """The coefficients of offsets, which are 1; 0 for the others."""
    logarithmic: bool

    def expected(self, coefficients: Floats, *, pearson: bool) -> Quadratic:
        found: Quadratic = self.tasks.sum(lambda task: task.expected(task.mean(coefficients), pearson=pearson))
        return found

    def at(self, coefficients: Floats, expected: Quadratic, observed: Floats) -> Quadratic:
        """`observed` is X'W times the response, which is all that the response adds."""
        score = observed + expected.score
        if self.logarithmic:
            return evolve(expected, loss=expected.loss - float(observed @ coefficients), score=score)
        return evolve(
            expected, loss=-float(coefficients @ (score + expected.information @ coefficients / 2)), score=score
        )

    def start(self, layout: Layout, mean: float) -> Floats:
        """An intercept that gives the response's mean."""
        fixed = self.fixed
        if not fixed.any():
            return np.where(layout.constant, np.log(max(mean, 1e-12)) if self.logarithmic else mean, 0.0)
        total, weight = self.tasks.sum(lambda task: (task.rows.sum(Values(task.mean(fixed))), task.rows.sum()))
        level = np.log(max(mean, 1e-12) * weight / total) if self.logarithmic else mean - total / weight
        return np.asarray(fixed + layout.constant * level)

    def identified(self, expected: Quadratic) -> Bools:
        centre = self.tasks.first(lambda task: task.design.centre)
        return identified(expected.information, centre, self.penalties.sum(axis=0) > 0, self.fixed != 0)


@frozen(eq=False)
class RunFit:
    """That regression, fitted."""

    free: Bools
    optimum: Optimum
    fixed: Floats
    size: float
    """What the loss is measured against."""
    last: tuple[Floats, Quadratic] | None
    """The last coefficients that were tried, and what they were found to expect. A refit can start there."""

    @classmethod
    def of(cls, likelihood: RunLikelihood, layout: Layout, near: "RunFit | None" = None) -> Self:
        """With the smoothness chosen by REML. The response must be 0 off the visits."""

        def sums(task: RunTask) -> tuple[float, float, float, float]:
            rows, seen = task.rows, task.response.at_visits
            assert seen is not None
            return float(rows.visit_weights @ seen), float(rows.visit_weights @ seen**2), rows.sum(), rows.counted.sum()

        (total, squares, weight, count), smooth = likelihood.tasks.sum(sums), bool(len(likelihood.penalties))
        start = likelihood.start(layout, total / (weight or 1))
        if near is not None and near.free.all() and near.optimum.converged:
            start = near.coefficients
        first = likelihood.expected(start, pearson=smooth)
        free = likelihood.identified(first)
        if not np.array_equal(start, padded(start[free], free) + likelihood.fixed):
            start = likelihood.start(layout, total / (weight or 1)) * free + likelihood.fixed
            first = likelihood.expected(start, pearson=smooth)
        size = (total if likelihood.logarithmic else squares) or 1.0
        return cls._from(likelihood, free, size, (start, first), None, round(count) if smooth else None)

    def refit(self, likelihood: RunLikelihood) -> Self:
        """For another response, with the same smoothing."""
        start = self.last or (self.coefficients, likelihood.expected(self.coefficients, pearson=False))
        return self._from(likelihood, self.free, self.size, start, self.optimum.smoothing, None)

    @property
    def coefficients(self) -> Floats:
        return padded(self.optimum.coefficients, self.free) + self.fixed

    def moves(self, derivative: Floats) -> Floats:
        """S^-1 D, with a row for every coefficient."""
        return padded(solve_scaled(self.optimum.information, derivative[self.free]), self.free)

    @classmethod
    def _from(
        cls,
        likelihood: RunLikelihood,
        free: Bools,
        size: float,
        start: tuple[Floats, Quadratic],
        smoothing: Floats | None,
        rows: int | None,
    ) -> Self:
        observed, last = likelihood.tasks.sum(lambda task: task.rows.total(task.design, task.response)), [start]

        def evaluate(some: Floats) -> Quadratic:
            coefficients = padded(some, free) + likelihood.fixed
            last[0] = coefficients, likelihood.expected(coefficients, pearson=rows is not None)
            return likelihood.at(*last[0], observed).within(free)

        first, penalties = likelihood.at(*start, observed).within(free), likelihood.penalties[:, free]
        options = {"residual_rows": rows, "smoothing": smoothing, "tolerance": _TOLERANCE}
        optimum = minimise(evaluate, start[0][free], first, size, penalties, **options)  # type: ignore[arg-type]
        reusable = optimum.converged and type(likelihood) is RunLikelihood
        return cls(free, optimum, likelihood.fixed, size, last[0] if reusable else None)
