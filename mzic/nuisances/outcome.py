"""The outcome model h: each category's mean without treatment, given history."""

from collections.abc import Callable
from functools import cached_property
from typing import Self, cast

import numpy as np
import pandas as pd
from attrs import evolve, frozen
from scipy.special import xlogy

from mzic.arrays import Floats
from mzic.backends.protocol import Fitted, Task
from mzic.engine.per_visit import PerVisit, PerVisitAt, Summand
from mzic.errors import EstimationError, counted, listing
from mzic.nuisances.base import NuisanceFit, NuisanceTask

_CAP = 10
"""A predicted amount may be at most this many times the largest that was fitted."""


@frozen(eq=False)
class OutcomeModel(NuisanceFit):
    """It is learned one category at a time, from the reference arm; for a dose, from H at all visits, for each psi."""

    caps: Floats
    role = "outcome"
    reads_outcomes = True

    @classmethod
    def learn(cls, task: NuisanceTask, tick: Callable[[], None] = lambda: None) -> Self:
        sample, kind, weights = task.sample, task.scale.family, task.sample.weights(task.sample.visits)
        train, inputs = sample.reference & (weights > 0), None
        fits, predictions, caps = [], np.empty(sample.outcomes.shape), np.full(len(sample.outcomes), np.inf)
        notes: dict[str, list[str]] = {}
        for k, name in enumerate(sample.data.categories):
            if inputs is None or inputs.layout.per_category:
                inputs = task.inputs(sample.visits, train, k)
            own = Task(inputs, sample.outcomes[k], kind, train, weights, task.seed, (name,))
            with task.blame():
                fit, values = task.fitted(task.learner.fit, own)
                predictions[k], found = values[:, 0], list(fit.notes)
                if kind == "amount":
                    caps[k] = _CAP * sample.outcomes[k].max(initial=0, where=train)
                    found += _into_range(predictions[k], caps[k], name)
            fits.append((fit, own))
            for note in found:
                notes.setdefault(note, []).append(name)
            tick()
        merged = (f"outcome{f' ({listing(of)})' * (len(of) < len(fits))}: {note}" for note, of in notes.items())
        return cls(task, fits, train, predictions, tuple(merged), caps)

    def enter(self, moments: PerVisit) -> PerVisit:
        return evolve(moments, baseline=self._refit if self.task.sample.treatment.continuous else self.predictions)

    def at_root(self, root: PerVisitAt) -> Self:
        if not (found := cast(list[_Refit], root.refitted)):
            return self
        fits, predictions = [(each.fit, each.task) for each in found], np.array([each.predictions for each in found])
        return evolve(self, fits=fits, predictions=predictions, caps=np.full(len(fits), np.inf))

    def derivative(self, summand: Summand) -> tuple[int, Floats]:
        """U has H - h, so its derivative in h is -w x (A - pi). A prediction at its cap does not move."""
        (fit, own), k = self.fits[summand.category], summand.category
        weights = summand.weight * summand.residual * (self.predictions[k] < self.caps[k])
        return k, -fit.derivative(own, 0, summand.columns, weights)

    def held_out_loss(self, root: PerVisitAt) -> float:
        """Of H: the Poisson deviance over the category's mean, or the squared error, averaged over categories."""
        sample = evolve(self.task.sample, outcomes=np.array([root.blipped(k) for k in range(len(self.fits))]))
        predicted = self.learn(evolve(self._held_out, sample=sample)).predictions[:, sample.reference]
        seen = sample.outcomes[:, sample.reference]
        losses = (seen - predicted) ** 2
        if self.task.scale.family == "amount":
            means = seen.mean(axis=1, keepdims=True)
            predicted = np.maximum(predicted, 1e-6 * means)
            losses = 2 * (xlogy(seen, seen / predicted) - seen + predicted) / means
        return float(np.average(losses.mean(axis=0), weights=sample.weights(sample.visits)[sample.reference]))

    @cached_property
    def table(self) -> pd.DataFrame | None:
        tables = {own.names[0]: fit.table(own, self.task.clusters) for fit, own in self.fits}
        named = [table.add_prefix(f"cat[{name}]:", axis=0) for name, table in tables.items() if table is not None]
        return pd.concat(named) if len(named) == len(tables) else None

    def _refit(self, k: int, blipped: Floats) -> "_Refit":
        own = evolve(self.fits[k][1], response=blipped)
        return _Refit(self.fits[k][0].refit(own), own)


@frozen(eq=False)
class _Refit:
    """For a dose: one category's model, fitted to H at one psi."""

    fit: Fitted[Task]
    task: Task

    @cached_property
    def predictions(self) -> Floats:
        return self.fit.predict(self.task)[:, 0]

    def leverage(self, columns: Floats, weights: Floats) -> Floats:
        return self.fit.leverage(self.task, self.fit.derivative(self.task, 0, columns, weights))


def _into_range(values: Floats, cap: float, category: str) -> list[str]:
    """A linear learner's few negative means, and a log link's wild extrapolations, are drawn in."""
    low, high = int((values < 0).sum()), int((values > cap).sum())
    if low > len(values) / 5:
        raise EstimationError(
            f"it predicts a negative amount of {category} at {counted(low, 'visit')}. Use a Poisson loss or TwoPart."
        )
    np.clip(values, 0, cap, out=values)
    notes = [f"Raised {counted(low, 'negative prediction')} to 0."] * bool(low)
    return notes + [f"Lowered {counted(high, 'prediction')} to {_CAP} times the largest amount fitted."] * bool(high)
