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
from mzic.backends.estimability import Inestimable
from mzic.backends.newton import Quadratic, Solution, minimise, padded
from mzic.backends.protocol import Fitted, Influence, Learner, VisitTask, coefficient_table
from mzic.errors import EstimationError, counted, listing
from mzic.sample.clusters import Clusters
from mzic.sample.inputs import Inputs
from mzic.sample.risk import RiskSet

_UNEVEN = 0.25
"""The variance of log weights, due to absorbed terms alone, past which it is taken out."""


@frozen
class Cox(Learner):
    roles = ("visit",)

    def fit_visits(self, task: VisitTask) -> Fitted:
        likelihood = Breslow(task)
        first = likelihood.at(np.zeros(task.risk.layout.width))
        free, absorbed = _identified(likelihood, first.information)

        def evaluate(coefficients: Floats) -> Quadratic:
            return likelihood.at(padded(coefficients, free)).within(free)

        solution = self.solve(task, free, evaluate, first.within(free))
        if not solution.converged:
            raise EstimationError(
                "the visit model did not converge. Look for a term of `visit ~` with extreme values, or one "
                "that tells exactly who visits; transform it or leave it out."
            )
        return CoxFit(likelihood, free, absorbed, solution, likelihood.risk(padded(solution.coefficients, free)))

    def solve(
        self, task: VisitTask, free: Bools, evaluate: Callable[[Floats], Quadratic], first: Quadratic
    ) -> Solution:
        return minimise(evaluate, np.zeros(free.sum()), first, task.weights(task.risk.visits).sum())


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
class CoxFit(Fitted):
    """The weight is exp(-v'gamma), or 1 / (lambda0(t) exp(v'gamma)) if `with_baseline`."""

    likelihood: Breslow
    free: Bools
    absorbed: Bools
    solution: Solution
    risk: Risk

    @property
    def risk_set(self) -> RiskSet:
        return self.likelihood.task.risk

    @property
    def coefficients(self) -> Floats:
        return self.risk.coefficients

    @cached_property
    def with_baseline(self) -> bool:
        """Whether the baseline rate holds some of the treatment's effect on visits."""
        by_time_alone = self.risk_set.study.unshared[0] < 1e-10
        return by_time_alone or bool(
            (self.absorbed & self.risk_set.layout.each_column(self.risk_set.involves_treat)).any()
        )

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
        spread = self._smoothed(wider, np.bincount(visits.rows.period, logs, len(wider)))[visits.rows.period].var()
        return wider if spread > _UNEVEN else wider[:, :1]

    def _smoothed(self, basis: Floats, sums: NDArray[Any]) -> Floats:
        """By period, the least squares fit on the basis of values at the visits, given their sums by period."""
        counts = np.bincount(self.risk_set.visits.rows.period, minlength=len(basis))
        return np.asarray(basis @ np.linalg.lstsq(basis.T @ (basis * counts[:, None]), basis.T @ sums)[0])

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        names, notes = self.risk_set.layout.names, []
        if self.absorbed.any():
            notes.append(
                f"Left out {listing(compress(names, self.absorbed))}: the baseline rate absorbs time's effects."
            )
        if (aliased := ~self.free & ~self.absorbed).any():
            notes.append(f"Left out {listing(compress(names, aliased))}: constant, or repeating other terms.")
        if not self.with_baseline and self._levelling.shape[1] > 1:
            notes.append(
                "The weights' trend with the absorbed terms was taken out. That evens them, and they stay valid."
            )
        if self.with_baseline:
            notes.append("The baseline rate holds the treatment's effect on visits, so it is part of the weights.")
            at_risk = self.risk_set.study.at_risk.reshape(-1, len(self._whole.per_period)).any(axis=0)
            if empty := int((at_risk & (self._whole.per_period == 0)).sum()):
                notes.append(
                    f"No weight can stand in for {counted(empty, 'period')} without a visit. Try longer periods."
                )
        return tuple(notes)

    def predict(self) -> Floats:
        visits = self.risk_set.visits
        if not self.with_baseline:
            logs, period = -visits.design.times(self.coefficients), visits.rows.period
            level = self._smoothed(self._levelling, np.bincount(period, logs, len(self._levelling)))
            return (logs - level[period])[:, None]
        counts = self._whole.per_period[visits.rows.period]
        return np.asarray(self.surprise() - np.log(np.where(counts > 0, counts, 1)))[:, None]

    def chance(self, inputs: Inputs) -> Floats:
        counts = self._whole.per_period[inputs.rows.period]
        return np.asarray(counts * np.exp(np.where(counts > 0, self._log_share(inputs), 0)))

    def surprise(self) -> Floats:
        return -self._log_share(self.risk_set.visits)

    def _log_share(self, inputs: Inputs) -> Floats:
        log_sum = self._whole_risk.log_sum + self._whole.origin @ self.coefficients
        return np.asarray(inputs.design.times(self.coefficients) - log_sum[inputs.rows.period])

    def spread(self, clusters: Clusters) -> Floats:
        """Each cluster's influence on the free coefficients."""
        scores = self.likelihood.scores(self.risk, clusters)
        return solve_scaled(self.solution.information, scores[:, self.free].T).T

    def influence(self, clusters: Clusters) -> Influence:
        spread, visits = self.spread(clusters), self.risk_set.visits
        period_sums = visits.design.sums(np.ones(len(visits.rows)), visits.rows.period, len(self._whole.per_period))

        def influence(_: int, columns: Floats, scale: Floats) -> Floats:
            sensitivity = -visits.design.cross(columns, scale)
            whole, risk = self._whole, self._whole_risk
            by_period = summing(visits.rows.period, len(whole.per_period), scale) @ columns
            if not self.with_baseline:
                return spread @ (sensitivity + period_sums.T @ self._smoothed(self._levelling, by_period))[self.free]
            sensitivity += (whole.origin + risk.mean).T @ by_period
            per_visit = by_period / np.where(whole.per_period > 0, whole.per_period, 1)[:, None]
            return spread @ sensitivity[self.free] - whole.residuals(risk, clusters, per_visit)

        return influence

    def table(self, clusters: Clusters) -> pd.DataFrame:
        names = list(compress(self.risk_set.layout.names, self.free))
        restore = self.risk_set.layout.as_written[np.ix_(self.free, self.free)]
        return coefficient_table(names, restore @ self.solution.coefficients, self.spread(clusters) @ restore.T)

    def inestimable(self) -> list[Inestimable]:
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
