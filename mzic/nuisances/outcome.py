"""The outcome model h: each category's mean without treatment, given history."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from attrs import evolve, frozen
from scipy.special import xlogy

from mzic.arrays import Bools, Floats
from mzic.backends.protocol import Fitted, Task
from mzic.engine.clusters import Members
from mzic.engine.equation import Equation, EquationAt
from mzic.engine.per_visit import PerVisitAt, Summand
from mzic.errors import EstimationError, counted, listing
from mzic.nuisances.base import NuisanceFit, NuisanceTask, over_summands
from mzic.sample.inputs import Inputs
from mzic.sample.shard import Shard
from mzic.shards import Sharded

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
        sample, kind, seed, categories = task.sample, task.scale.family, task.seed, task.sample.data.categories

        def task_of(inputs: Inputs, shard: Shard, train: Bools, folds: Members | None, k: int) -> Task:
            return Task(inputs, shard.outcomes[k], kind, train, shard.weights(), seed, (categories[k],), folds)

        train = sample.shards.map(lambda shard: shard.reference & (shard.weights() > 0))
        per_category = any(factor.per_category for factor in sample.bound.factors["outcome"].values())
        fits, predictions, caps, notes = [], [], np.full(len(categories), np.inf), {}
        for k, name in enumerate(categories):
            if per_category or not k:
                inputs = task.inputs(sample.visits, train, k)
            with task.blame():
                tasks = inputs.view(task_of, sample.shards, train, task.dealt, k)
                (fit, values), drawn_in = task.fitted(task.learner.fit, tasks), []
                if kind == "amount":
                    caps[k] = _CAP * max(tasks.gather(lambda own: own.response.max(initial=0, where=own.train)))
                    drawn_in = _out_of_range(values, caps[k], name)
            fits.append((fit, tasks))
            predictions.append(values.view(np.clip, 0, caps[k]) if drawn_in else values)
            notes[name] = [*fit.notes, *drawn_in]
            tick()
        return cls(task, fits, _stacked(predictions), merged_notes(notes), caps)

    def enter(self, equation: Equation) -> Equation:
        if self.task.sample.treatment.continuous:
            return evolve(equation, refit=self._following)
        return equation.changed(lambda part, h: evolve(part, baseline=h), self.predictions)

    def at_root(self, root: EquationAt) -> Self:
        return self._refitted(root.parts) if self.task.sample.treatment.continuous else self

    def derivatives(self, root: EquationAt) -> list[Floats]:
        given = self.predictions, self.caps
        return [root.parts.sum(over_summands, k, _derivative, *each, *given) for k, each in enumerate(self.fits)]

    def held_out_loss(self, root: EquationAt) -> float:
        """Of H: the Poisson deviance over the category's mean, or the squared error, averaged over categories."""
        count, amounts = len(self.fits), self.task.scale.family == "amount"
        sample = self.task.sample.with_outcomes(root.parts.view(lambda p: np.array([*map(p.blipped, range(count))])))
        means = sample.shards.sum(lambda shard: shard.outcomes @ shard.reference)[:, None] / sample.untreated.sum()

        def sums(shard: Shard, predicted: Floats) -> tuple[float, float]:
            seen, weights = shard.outcomes, shard.weights() * shard.reference
            losses = (seen - predicted) ** 2
            if amounts:
                predicted = np.maximum(predicted, 1e-6 * means)
                losses = 2 * (xlogy(seen, seen / predicted) - seen + predicted) / means
            return float(losses.mean(axis=0) @ weights), weights.sum()

        loss, weight = sample.shards.sum(sums, self.learn(evolve(self._held_out, sample=sample)).predictions)
        return loss / weight

    @cached_property
    def table(self) -> pd.DataFrame | None:
        tables = zip(
            self.task.sample.data.categories, (f.table(own, self.task.clusters) for f, own in self.fits), strict=True
        )
        named = [table.add_prefix(f"cat[{name}]:", axis=0) for name, table in tables if table is not None]
        return pd.concat(named) if len(named) == len(self.fits) else None

    def _refitted(self, parts: Sharded[PerVisitAt]) -> Self:
        """For a dose: the model fitted to H at one psi."""
        fits = []
        for k, (fit, tasks) in enumerate(self.fits):
            tasks = tasks.view(lambda own, part, k: evolve(own, response=part.blipped(k)), parts, k)
            fits.append((fit.refit(tasks), tasks))
        predictions = _stacked([tasks.view(fit.predict) for fit, tasks in fits])
        return evolve(self, fits=fits, predictions=predictions, caps=np.full(len(fits), np.inf))

    def _following(self, parts: Sharded[PerVisitAt]) -> Sharded[PerVisitAt]:
        def derivative(part: PerVisitAt, fit: Fitted[Task], own: Task, k: int) -> Floats:
            return fit.derivative(own, 0, part.moments.blip.columns[k], part.moments.instrument[0])

        model = self._refitted(parts)
        absorbed = (own.view(f.leverage, parts.sum(derivative, f, own, k)) for k, (f, own) in enumerate(model.fits))
        return parts.map(lambda part, h, *each: evolve(part, refitted=h, absorbed=each), model.predictions, *absorbed)


def merged_notes(by_category: dict[str, list[str]]) -> tuple[str, ...]:
    """Each note once, with the categories that have it unless all do."""
    found = {
        x: [name for name, own in by_category.items() if x in own] for notes in by_category.values() for x in notes
    }
    return tuple(f"outcome{f' ({listing(of)})' * (len(of) < len(by_category))}: {x}" for x, of in found.items())


def _derivative(summand: Summand, fit: Fitted[Task], own: Task, predictions: Floats, caps: Floats) -> Floats:
    """U has H - h, so its derivative in h is -w x (A - pi). A prediction at its cap does not move."""
    moves = predictions[summand.category] < caps[summand.category]
    return -fit.derivative(own, 0, summand.columns, summand.weight * summand.residual * moves)


def _stacked(predictions: list[Sharded[Floats]]) -> Sharded[Floats]:
    return predictions[0].map(lambda *each: np.array([values[:, 0] for values in each]), *predictions[1:])


def _out_of_range(values: Sharded[Floats], cap: float, category: str) -> list[str]:
    """Notes on a linear learner's few negative means, and a log link's wild extrapolations. Both are drawn in."""
    low, high, count = values.sum(lambda each: (int((each < 0).sum()), int((each > cap).sum()), len(each)))
    if low > count / 5:
        raise EstimationError(
            f"it predicts a negative amount of {category} at {counted(low, 'visit')}. Use a Poisson loss or TwoPart."
        )
    notes = [f"Raised {counted(low, 'negative prediction')} to 0."] * bool(low)
    return notes + [f"Lowered {counted(high, 'prediction')} to {_CAP} times the largest amount fitted."] * bool(high)
