"""The propensity pi: each arm's probability given history, or the mean dose."""

from collections.abc import Callable
from typing import Self

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats, Ints, summing
from mzic.backends.protocol import Task
from mzic.engine.clusters import Clusters
from mzic.engine.per_visit import PerVisit, PerVisitAt, Summand
from mzic.errors import EstimationError
from mzic.nuisances.base import NuisanceFit, NuisanceTask


@frozen(eq=False)
class Propensity(NuisanceFit):
    """It is learned where treatment is assigned: from the calendar's rows, or from subject-periods."""

    expected: Floats
    """The predicted treatment at each of those rows, by output."""
    role = "treat"

    @classmethod
    def learn(cls, task: NuisanceTask, tick: Callable[[], None] = lambda: None, among: Bools | None = None) -> Self:
        sample, treatment = task.sample, task.sample.treatment
        rows, weights, place = sample.assignments
        train = (weights > 0) & (True if among is None else among)
        own = Task(task.inputs(rows), sample.assigned, treatment.family, train, weights, task.seed, treatment.outputs)
        with task.blame():
            fit, values = task.fitted(task.learner.fit, own)
            if own.kind == "class" and (values.min() < 0 or values.sum(axis=1).max() > 1 + 1e-9):
                raise EstimationError(
                    f"its probabilities run from {values.min():.3g} to {values.sum(axis=1).max():.3g}, outside 0 to 1. "
                    "Use a classifier, or known values in that range."
                )
        tick()
        return cls(task, [(fit, own)], train, values[place].T, tuple(f"treat: {each}" for each in fit.notes), values)

    def enter(self, moments: PerVisit) -> PerVisit:
        return evolve(moments, residual=moments.exposure - self.task.sample.treatment.exposure(self.predictions))

    def derivative(self, summand: Summand) -> tuple[int, Floats]:
        """U has A - pi, so its derivative in pi is -w x (H - h), added up over the visits of each assignment."""
        (fit, own), rows = self.fits[0], len(self.expected)
        by_assignment = summing(self.places, rows, summand.weight * summand.error) @ summand.columns
        return 0, -fit.derivative(own, summand.exposure, by_assignment, np.ones(rows))

    def held_out_loss(self, root: PerVisitAt) -> float:
        sample = self.task.sample
        losses = sample.treatment.loss(sample.observed, self.learn(self._held_out).expected.T)
        return float(np.average(losses, weights=sample.assignments[1]))

    def shown(self) -> Floats:
        return super().shown() if len(self.predictions) > 1 else self.predictions[0].copy()

    @property
    def places(self) -> Ints:
        return self.task.sample.assignments[2]


def pooled(moments: PerVisit) -> PerVisit:
    """The equation with the naive propensity, which is the mean exposure over all visits."""
    mean = np.average(moments.exposure, axis=1, weights=moments.weights, keepdims=True)
    return evolve(moments, residual=moments.exposure - mean)


def correct_for_pooling(scores: Floats, clusters: Clusters, root: PerVisitAt) -> None:
    """As `NuisanceFit.correct`, for that mean."""
    moments = root.moments
    shares = summing(clusters.of(moments.visits), len(clusters), moments.weights / moments.weights.sum())
    moved = shares @ moments.residual.T
    for each in root.summands():
        scores[:, each.places] -= np.outer(moved[:, each.exposure], (each.weight * each.error) @ each.columns)
