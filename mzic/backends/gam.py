"""The default learner for `treat` and `outcome`: penalised splines, with smoothness chosen by REML."""

from itertools import compress

import numpy as np
from attrs import frozen

from mzic.arrays import Bools
from mzic.backends.estimability import identified
from mzic.backends.newton import minimise, padded
from mzic.backends.protocol import Fitted, Inestimable, Learner, Task
from mzic.backends.regression import Likelihood, Regression
from mzic.backends.two_part import in_two_parts
from mzic.errors import listing
from mzic.formula.layout import Layout


@frozen
class Gam(Learner):
    """A generalised additive model. An amount that is often 0 is fitted in two parts."""

    scored = refits = True

    def fit(self, task: Task) -> Fitted[Task]:
        return in_two_parts(task, fit_gam) if task.kind == "amount" else fit_gam(task)


class GamFit(Regression):
    """A fitted `Gam`, or one of its two parts."""

    def refit(self, task: Task) -> "GamFit":
        return fit_gam(task, self)

    def inestimable(self, task: Task) -> list[Inestimable]:
        return [] if self.free.all() else super().inestimable(task)


def fit_gam(task: Task, earlier: GamFit | None = None) -> GamFit:
    """With an `earlier` fit, start from it and keep its columns and smoothing."""
    layout, design = task.features.layout, task.features.design
    likelihood = Likelihood.of(task, design, earlier.unit if earlier else None)
    penalties = np.kron(np.eye(task.outputs), layout.penalties).astype(float)
    if earlier is None:
        level = likelihood.family.link(likelihood.weights @ likelihood.targets / len(likelihood.weights))
        start = np.outer(level, layout.constant).ravel()
        first = likelihood.at(start)
        free = np.tile(identified(first.information, design.centre, layout.penalties.sum(axis=0) > 0), task.outputs)
    else:
        free, start, first = earlier.free, earlier.coefficients, likelihood.at(earlier.coefficients)

    rows = len(likelihood.weights)
    optimum = minimise(
        lambda coefficients: likelihood.at(padded(coefficients, free)).within(free),
        start[free],
        first.within(free),
        rows,
        penalties[:, free],
        residual_rows=None if likelihood.family.known_dispersion else rows,
        smoothing=None if earlier is None else earlier.optimum.smoothing,
    )
    notes = left_out(layout, free)
    if not optimum.converged:
        notes += ("The fit stopped short of convergence. Simplify the formula, or transform skewed columns.",)
    return GamFit(free, optimum, likelihood.unit, notes)


def left_out(layout: Layout, free: Bools) -> tuple[str, ...]:
    """Parts of a smooth go unsaid: they often overlap with another term, and no reading depends on them."""
    dropped = list(compress(layout.names, ~free[: layout.width] & ~layout.smooth))
    return (f"Left out {listing(dropped)}: constant, or repeating other terms, in the rows fitted.",) * bool(dropped)
