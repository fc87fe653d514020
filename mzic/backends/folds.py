"""Cross-fitting: each row is predicted by a fit that saw nothing of its cluster."""

from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Floats, Ints
from mzic.backends.estimability import Inestimable
from mzic.backends.protocol import Fitted, Influence, Learner, Task, VisitTask
from mzic.errors import EstimationError
from mzic.sample.clusters import Clusters, clusters_of
from mzic.sample.inputs import Inputs
from mzic.sample.sample import Study
from mzic.sample.timeline import Rows


@frozen(eq=False)
class Folds:
    clusters: Clusters
    fold: Ints
    """Of each cluster."""
    count: int

    @classmethod
    def deal(cls, study: Study, clusters: Clusters, count: int, seed: int) -> "Folds":
        """Rank clusters by how much they were treated, and deal each run of `count` out at random."""
        rows = study.assignments[0]
        if not clusters.holds(rows):
            rows, treated = study.visits, study.treatment
        else:
            treated = study.assigned
        if count > clusters.count:
            raise EstimationError(
                f"{count} folds need {count} clusters, but {clusters.name} has {clusters.count}. Lower folds=."
            )
        groups, random = clusters.of(rows), np.random.default_rng(seed)
        sizes = np.bincount(groups, minlength=len(clusters))
        share = np.where(sizes > 0, np.bincount(groups, treated, len(clusters)) / np.maximum(sizes, 1), np.inf)
        order = np.lexsort((random.random(len(share)), share, ~clusters.occupied))
        hands = random.permuted(np.tile(np.arange(count), (len(order) // count + 1, 1)), axis=1)
        fold = np.empty(len(order), dtype=np.int64)
        fold[order] = hands.ravel()[: len(order)]
        folds = cls(clusters, fold, count)
        for each in range(count):
            kept = study.treatment[folds.of(study.visits) != each]
            if len(np.unique(kept)) < max(len(study.arms), 2):
                raise EstimationError(
                    f"without fold {each + 1} of {count}, the visits left to learn from lack an arm of the treatment: "
                    f"it lies in too few clusters of {clusters.name}. Choose a finer cluster=, or set folds=1."
                )
        return folds

    @classmethod
    def covering(cls, rows: Rows, study: Study, clusters: Clusters, count: int, seed: int) -> "Folds":
        """The calendar belongs to no subject, so with clusters of subjects its folds are periods."""
        return cls.deal(study, clusters if clusters.holds(rows) else clusters_of(study, None), count, seed)

    def of(self, rows: Rows) -> Ints:
        return self.fold[self.clusters.of(rows)]

    def fit(self, learner: Learner, task: Task) -> Fitted:
        fold = self.of(task.inputs.rows)
        return CrossFitted([learner.fit(evolve(task, train=task.train & (fold != j))) for j in range(self.count)], fold)

    def fit_visits(self, learner: Learner, task: VisitTask) -> Fitted:
        member = self.fold[self.clusters.member]
        tasks = (
            evolve(task, cells=member != j) if self.clusters.by_cell else evolve(task, spells=member != j)
            for j in range(self.count)
        )
        return CrossFitted([learner.fit_visits(each) for each in tasks], self.of(task.risk.study.visits))


@frozen(eq=False)
class CrossFitted(Fitted):
    fits: list[Fitted]
    fold: Ints
    """Of each row."""

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(note for fit in self.fits for note in fit.notes))

    def predict(self) -> Floats:
        return self._held_out(lambda fit: fit.predict())

    def chance(self, inputs: Inputs) -> Floats:
        return np.asarray(np.mean([fit.chance(inputs) for fit in self.fits], axis=0))

    def surprise(self) -> Floats:
        return self._held_out(lambda fit: fit.surprise())

    def influence(self, clusters: Clusters) -> Influence | None:
        each = [found for fit in self.fits if (found := fit.influence(clusters))]
        if len(each) < len(self.fits):
            return None
        return lambda output, columns, scale: np.sum(
            [influence(output, columns, scale * (self.fold == j)) for j, influence in enumerate(each)], axis=0
        )

    def inestimable(self) -> list[Inestimable]:
        found = ((j, each) for j, fit in enumerate(self.fits) for each in fit.inestimable())
        return [evolve(each, rows=each.rows & (self.fold == j)) for j, each in found]

    def refit(self, response: Floats) -> Fitted:
        return evolve(self, fits=[fit.refit(response) for fit in self.fits])

    def leverage(self, columns: Floats, scale: Floats) -> Floats:
        parts = (fit.leverage(columns, scale * (self.fold == j)) for j, fit in enumerate(self.fits))
        return sum(parts, np.zeros(columns.shape))

    def _held_out(self, values: Callable[[Fitted], Floats]) -> Floats:
        result = values(self.fits[0]).copy()
        for j, fit in enumerate(self.fits[1:], 1):
            result[self.fold == j] = values(fit)[self.fold == j]
        return result
