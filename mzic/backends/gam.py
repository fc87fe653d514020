"""The default learner for `treat` and `outcome`: penalised splines, with smoothness chosen by REML."""

from itertools import compress

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats
from mzic.backends.estimability import Inestimable, identified, inestimable
from mzic.backends.newton import minimise, padded
from mzic.backends.protocol import Fitted, Learner, Task
from mzic.backends.regression import Likelihood, Regression
from mzic.backends.two_part import in_two_parts
from mzic.errors import listing
from mzic.formula.layout import Layout


@frozen
class Gam(Learner):
    def fit(self, task: Task) -> Fitted:
        return in_two_parts(task, fit_gam) if task.kind == "amount" else fit_gam(task)


@frozen(eq=False)
class GamFit(Regression):
    def refit(self, response: Floats) -> Fitted:
        return fit_gam(evolve(self.task, response=response), self)

    def inestimable(self) -> list[Inestimable]:
        return [] if self.free.all() else inestimable(self.task.inputs, self.task.train)


def fit_gam(task: Task, earlier: GamFit | None = None) -> GamFit:
    """With an `earlier` fit, start from it and keep its columns and smoothing."""
    layout, design = task.inputs.layout, task.inputs.design
    likelihood = Likelihood.of(task, design, earlier.unit if earlier else None)
    penalties = np.kron(np.eye(task.outputs), layout.penalties).astype(float)
    if earlier is None:
        level = likelihood.family.link(likelihood.weights @ likelihood.targets / len(likelihood.weights))
        start = np.outer(level, layout.constant).ravel()
        first = likelihood.at(start)
        free = np.tile(identified(first.information, design.centre, layout.penalties.sum(axis=0) > 0), task.outputs)
    else:
        free, start = earlier.free, earlier.coefficients
        first = likelihood.at(start)

    rows = len(likelihood.weights)
    solution = minimise(
        lambda coefficients: likelihood.at(padded(coefficients, free)).within(free),
        start[free],
        first.within(free),
        rows,
        penalties[:, free],
        residual_rows=None if likelihood.family.known_dispersion else rows,
        smoothing=None if earlier is None else earlier.solution.smoothing,
    )
    notes = left_out(layout, free)
    if not solution.converged:
        notes += ("The fit stopped short of convergence. Simplify the formula, or transform skewed columns.",)
    return GamFit(task, design, free, solution, likelihood.unit, notes)


def left_out(layout: Layout, free: Bools) -> tuple[str, ...]:
    """Parts of a smooth go unsaid: they often overlap with another term, and no reading depends on them."""
    dropped = list(compress(layout.names, ~free[: layout.width] & ~layout.smooth))
    return (f"Left out {listing(dropped)}: constant, or repeating other terms, in the rows fitted.",) * bool(dropped)
