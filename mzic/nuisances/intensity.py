"""The intensity of visits, whose inverse is the weight w that lets visits stand for all who are at risk."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from mzic.arrays import Floats
from mzic.backends.protocol import VisitTask
from mzic.engine.clusters import Clusters
from mzic.engine.per_visit import PerVisit, PerVisitAt, Summand
from mzic.nuisances.base import NuisanceFit, NuisanceTask
from mzic.sample.risk import RiskSet


@frozen(eq=False)
class Intensity(NuisanceFit):
    """It is learned from every subject-period at risk. Its predictions are log w, with a mean w of 1."""

    risk: RiskSet
    role = "visit"

    @classmethod
    def learn(cls, task: NuisanceTask, tick: Callable[[], None] = lambda: None) -> Self:
        risk = RiskSet.of(task.sample, conditioned=task.learner.reads_design)
        own = VisitTask(risk, task.seed)
        with task.blame():
            fit, logs = task.fitted(task.learner.fit_visits, own)
        risk.release()
        logs = logs.T - logs.max()
        tick()
        notes, train = tuple(f"visit: {each}" for each in fit.notes), own.weights(risk.visits.rows) > 0
        return cls(task, [(fit, own)], train, logs - np.log(np.exp(logs).mean()), notes, risk)

    def enter(self, moments: PerVisit) -> PerVisit:
        return evolve(moments, weights=moments.weights * self.shown())

    def derivative(self, summand: Summand) -> tuple[int, Floats]:
        """The derivative of U in log w is U's own summand."""
        fit, own = self.fits[0]
        return 0, fit.derivative(own, 0, summand.columns, summand.weight * summand.residual * summand.error)

    def held_out_loss(self, root: PerVisitAt) -> float:
        fit, own = self.learn(self._held_out).fits[0]
        return -float(np.average(fit.partial_log_likelihood(own), weights=own.weights(own.features.rows)))

    def shown(self) -> Floats:
        return np.asarray(np.exp(self.predictions[0]))

    @cached_property
    def table(self) -> pd.DataFrame | None:
        """A subject's visits are not independent, so errors are clustered by subject whatever the fit's clusters."""
        (fit, own), sample = self.fits[0], self.task.sample
        everyone = np.ones(len(sample.data.subjects), dtype=bool)
        return fit.table(own, Clusters("subject", sample.spells.subject, False, (), everyone))
