"""The default learner for `visit`: an Andersen-Gill model with Breslow's rule for ties."""

from collections.abc import Callable
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from attrs import frozen
from numpy.typing import NDArray

from mzic.arrays import Bools, Floats, independent, solve_scaled, summing
from mzic.backends.breslow import Breslow, Risk
from mzic.backends.newton import Optimum, Quadratic, minimise, padded
from mzic.backends.protocol import AtRisk, Features, Fitted, Inestimable, Learner, VisitTask, coefficient_table
from mzic.engine.clusters import Clusters
from mzic.errors import EstimationError, counted, listing

_UNEVEN = 0.25
"""The variance of log weights, due to absorbed terms alone, past which it is taken out."""


@frozen
class Cox(Learner):
    """The proportional intensity model: a subject at risk visits at the rate lambda0(t) exp(v'gamma)."""

    roles, scored = ("visit",), True

    def fit_visits(self, task: VisitTask) -> Fitted[VisitTask]:
        likelihood = Breslow(task)
        first = likelihood.at(np.zeros(task.risk.layout.width))
        free, absorbed = _identified(likelihood, first.information)

        def evaluate(coefficients: Floats) -> Quadratic:
            return likelihood.at(padded(coefficients, free)).within(free)

        optimum = self.solve(task, free, evaluate, first.within(free))
        if not optimum.converged:
            raise EstimationError(
                "the visit model did not converge. Look for a term of `visit ~` with extreme values, or one "
                "that tells exactly who visits; transform it or leave it out."
            )
        return CoxFit(likelihood, free, absorbed, optimum, likelihood.risk(padded(optimum.coefficients, free)))

    def solve(self, task: VisitTask, free: Bools, evaluate: Callable[[Floats], Quadratic], first: Quadratic) -> Optimum:
        return minimise(evaluate, np.zeros(free.sum()), first, task.weights(task.features.rows).sum())


def _identified(likelihood: Breslow, information: Floats) -> tuple[Bools, Bools]:
    """The columns that can be estimated, and those that only the baseline rate makes redundant."""
    visits = likelihood.per_period
    offsets = likelihood.risk(np.zeros(len(information))).mean
    means = likelihood.origin + offsets
    overall = visits @ means / visits.sum()
    gram = information + (means - overall).T @ ((means - overall) * visits[:, None])
    # A column is measured against all that was subtracted from it, or rounding would pass for information.
    sizes = np.diag(gram) + visits @ offsets**2 + 1e-10 * visits.sum() * overall**2
    free = independent(information, sizes)
    return free, independent(gram, sizes) & ~free


@frozen(eq=False)
class CoxFit(Fitted[VisitTask]):
    """The fitted visit intensity, lambda0(t) exp(v'gamma).

    The weight is exp(-v'gamma), or 1 / (lambda0(t) exp(v'gamma)) if `with_baseline`.
    """

    likelihood: Breslow
    free: Bools
    absorbed: Bools
    optimum: Optimum
    risk: Risk

    @property
    def risk_set(self) -> AtRisk:
        return self.likelihood.task.risk

    @property
    def coefficients(self) -> Floats:
        return self.risk.coefficients

    @cached_property
    def with_baseline(self) -> bool:
        """Whether the baseline rate holds some of the treatment's effect on visits."""
        treated = self.risk_set.layout.each_column(self.risk_set.involves_treat)
        return self.risk_set.treated_by_time_alone or bool((self.absorbed & treated).any())

    @cached_property
    def _levelling(self) -> Floats:
        """Functions of the period, one a column, that are regressed out of the log weights.

        Any such function leaves the weights valid. The constant lets the weights of different folds be joined.
        Absorbed columns have a coefficient of 0, which is harmless unless they are crossed with something far
        from 0, like a year of birth. Then they are here too.
        """
        means = (self._whole.origin + self._whole_risk.mean)[:, self.absorbed]
        wider = np.column_stack([np.ones(len(means)), means - means.mean(axis=0)])
        if not self.absorbed.any():
            return wider
        visits = self.risk_set.visits
        logs = visits.design.times(self.coefficients)
        variance = self._smoothed(wider, np.bincount(visits.rows.period, logs, len(wider)))[visits.rows.period].var()
        return wider if variance > _UNEVEN else wider[:, :1]

    def _smoothed(self, basis: Floats, sums: NDArray[Any]) -> Floats:
        """By period, the least squares fit on the basis of values at the visits, given their sums by period."""
        counts = np.bincount(self.risk_set.visits.rows.period, minlength=len(basis))
        return np.asarray(basis @ np.linalg.lstsq(basis.T @ (basis * counts[:, None]), basis.T @ sums)[0])

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        names, notes = self.risk_set.layout.names, []
        if self.absorbed.any():
            absorbed = listing(compress(names, self.absorbed))
            notes.append(f"Left out {absorbed}: the baseline rate absorbs time's effects.")
        if (aliased := ~self.free & ~self.absorbed).any():
            notes.append(f"Left out {listing(compress(names, aliased))}: constant, or repeating other terms.")
        if not self.with_baseline and self._levelling.shape[1] > 1:
            notes.append(
                "The weights' trend with the absorbed terms was taken out. That evens them, and they stay valid."
            )
        if self.with_baseline:
            notes.append("The baseline rate holds the treatment's effect on visits, so it is part of the weights.")
            at_risk = self.risk_set.at_risk.reshape(-1, len(self._whole.per_period)).any(axis=0)
            if empty := int((at_risk & (self._whole.per_period == 0)).sum()):
                periods = counted(empty, "period")
                notes.append(f"No weight can stand in for {periods} without a visit. Try longer periods.")
        return tuple(notes)

    @property
    def size(self) -> int:  # type: ignore[override]
        """The free coefficients, then the log baseline rate of each period if it is part of the weights."""
        return int(self.free.sum()) + self.risk_set.periods * self.with_baseline

    def predict(self, task: VisitTask) -> Floats:
        visits = task.features
        if not self.with_baseline:
            logs, period = -visits.design.times(self.coefficients), visits.rows.period
            level = self._smoothed(self._levelling, np.bincount(period, logs, len(self._levelling)))
            return (logs - level[period])[:, None]
        counts = self._whole.per_period[visits.rows.period]
        return np.asarray(-self._log_share(visits) - np.log(np.where(counts > 0, counts, 1)))[:, None]

    def chance(self, features: Features) -> Floats:
        counts = self._whole.per_period[features.rows.period]
        return np.asarray(counts * np.exp(np.where(counts > 0, self._log_share(features), 0)))

    def partial_log_likelihood(self, task: VisitTask) -> Floats:
        return self._log_share(task.features)

    def _log_share(self, features: Features) -> Floats:
        log_sum = self._whole_risk.log_sum + self._whole.origin @ self.coefficients
        return np.asarray(features.design.times(self.coefficients) - log_sum[features.rows.period])

    def derivative(self, task: VisitTask, output: int, columns: Floats, weights: Floats) -> Floats:
        visits, periods = task.features, task.risk.periods
        direct = -visits.design.cross(columns, weights)
        by_period = summing(visits.rows.period, periods, weights) @ columns
        if self.with_baseline:
            means = self._whole.origin + self._whole_risk.mean
            return np.vstack([(direct + means.T @ by_period)[self.free], -by_period])
        sums = visits.design.sums(np.ones(len(visits)), visits.rows.period, periods)
        return np.asarray(direct + sums.T @ self._smoothed(self._levelling, by_period))[self.free]

    def influence(self, task: VisitTask, clusters: Clusters, derivative: Floats) -> Floats:
        of_coefficients, of_baseline = np.split(derivative, [self.free.sum()])
        scores = self.likelihood.scores(self.risk, clusters)[:, self.free]
        total = scores @ solve_scaled(self.optimum.information, of_coefficients)
        if len(of_baseline):
            visits = np.where(self._whole.per_period > 0, self._whole.per_period, 1)
            total += self._whole.residuals(self._whole_risk, clusters, of_baseline / visits[:, None])
        return total

    def table(self, task: VisitTask, clusters: Clusters) -> pd.DataFrame:
        names = list(compress(self.risk_set.layout.names, self.free))
        restore = self.risk_set.layout.as_written[np.ix_(self.free, self.free)]
        return coefficient_table(names, restore @ self.optimum.coefficients, self.influence(task, clusters, restore.T))

    def inestimable(self, task: VisitTask) -> list[Inestimable]:
        """Under cross-fitting, the terms in treat that this fold's subjects or periods alone could tell.

        Any other term is a function of history, and the weights stay valid without it.
        """
        lost = ~self.free & self.risk_set.layout.each_column(self.risk_set.involves_treat)
        if self._whole is self.likelihood or not lost.any():
            return []
        lost &= _identified(self._whole, self._whole.at(np.zeros(len(lost))).information)[0]
        train = self.likelihood.events > 0
        return [Inestimable(~train, train, lost)] * bool(lost.any())

    @cached_property
    def _whole(self) -> Breslow:
        """Under cross-fitting, held-out periods need a baseline rate too."""
        task = self.likelihood.task
        return self.likelihood if task.cells is task.spells is None else Breslow(VisitTask(task.risk, task.seed))

    @cached_property
    def _whole_risk(self) -> Risk:
        return self.risk if self._whole is self.likelihood else self._whole.risk(self.coefficients)
