"""Cross-fitting: each row is predicted by a fit that saw nothing of its cluster."""

from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats, Ints
from mzic.backends.protocol import AnyTask, Features, Fitted, Inestimable
from mzic.engine.clusters import Clusters


@frozen(eq=False)
class CrossFitted(Fitted[AnyTask]):
    """One fit for each fold, learned from the other folds. Its coefficients are theirs, one fit after another."""

    fits: list[Fitted[AnyTask]]
    clusters: Clusters
    fold: Ints
    """Of each cluster."""

    @classmethod
    def of(cls, fit: Callable[[AnyTask], Fitted[AnyTask]], task: AnyTask, clusters: Clusters, fold: Ints) -> Self:
        return cls([fit(task.within(clusters, fold != j)) for j in range(fold.max() + 1)], clusters, fold)

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(note for fit in self.fits for note in fit.notes))

    def predict(self, task: AnyTask) -> Floats:
        return _total([np.where(out[:, None], fit.predict(own), 0) for fit, own, out in self._each(task)])

    def partial_log_likelihood(self, task: AnyTask) -> Floats:
        return _total([np.where(out, fit.partial_log_likelihood(own), 0) for fit, own, out in self._each(task)])

    def chance(self, features: Features) -> Floats:
        return np.asarray(np.mean([fit.chance(features) for fit in self.fits], axis=0))

    def derivative(self, task: AnyTask, output: int, columns: Floats, weights: Floats) -> Floats:
        return np.vstack([fit.derivative(own, output, columns, weights * out) for fit, own, out in self._each(task)])

    def influence(self, task: AnyTask, clusters: Clusters, derivative: Floats) -> Floats:
        return _total([fit.influence(own, clusters, part) for fit, own, part in self._split(task, derivative)])

    def leverage(self, task: AnyTask, derivative: Floats) -> Floats:
        return _total([fit.leverage(own, part) for fit, own, part in self._split(task, derivative)])

    def inestimable(self, task: AnyTask) -> list[Inestimable]:
        found = ((each, out) for fit, own, out in self._each(task) for each in fit.inestimable(own))
        return [evolve(each, rows=each.rows & out) for each, out in found]

    def refit(self, task: AnyTask) -> Self:
        return evolve(self, fits=[fit.refit(own) for fit, own, _ in self._each(task)])

    def _each(self, task: AnyTask) -> Iterator[tuple[Fitted[AnyTask], AnyTask, Bools]]:
        """Each fit with its own task, and the rows that it held out."""
        fold = self.fold[self.clusters.of(task.features.rows)]
        return ((fit, task.within(self.clusters, self.fold != j), fold == j) for j, fit in enumerate(self.fits))

    def _split(self, task: AnyTask, derivative: Floats) -> Iterator[tuple[Fitted[AnyTask], AnyTask, Floats]]:
        parts = np.split(derivative, np.cumsum([fit.size for fit in self.fits])[:-1])
        return ((fit, own, part) for (fit, own, _), part in zip(self._each(task), parts, strict=True))


def _total(parts: list[Floats]) -> Floats:
    return sum(parts[1:], parts[0])
