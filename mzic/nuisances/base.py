"""What all nuisances share: their task, and how having estimated them enters the variance."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats, Ints
from mzic.backends.cross_fitting import CrossFitted
from mzic.backends.protocol import AnyTask, Fitted, Learner
from mzic.engine.clusters import Clusters
from mzic.engine.per_visit import PerVisit, PerVisitAt, Summand
from mzic.engine.scales import Scale
from mzic.errors import EstimationError, MzicError, SpecError
from mzic.nuisances.folds import deal_folds
from mzic.sample.inputs import Inputs
from mzic.sample.sample import Sample
from mzic.sample.timeline import Rows

DEFAULT_FOLDS = 5


@frozen(eq=False)
class NuisanceTask:
    """How one nuisance is to be learned: by which learner, from which sample, and in how many folds of clusters."""

    role: str
    learner: Learner
    sample: Sample
    scale: Scale
    clusters: Clusters
    folds: int
    seed: int

    def inputs(self, rows: Rows, fitted: Bools | None = None, category: int | None = None) -> Inputs:
        inputs = Inputs.of(self.sample, self.role, rows, fitted, category)
        return inputs.conditioned() if self.learner.reads_design else inputs

    def fitted(self, fit: Callable[[AnyTask], Fitted[AnyTask]], task: AnyTask) -> tuple[Fitted[AnyTask], Floats]:
        """The learner's fit, cross-fitted if need be, and its predictions."""
        folds = self.folds > 1 and deal_folds(self.sample, self.clusters, task.features.rows, self.folds, self.seed)
        fitted = CrossFitted.of(fit, task, *folds) if folds else fit(task)
        predictions = fitted.predict(task)
        if bad := int((~np.isfinite(predictions)).sum()):
            raise EstimationError(
                f"{bad:,} of its predictions are missing or infinite. Try another learner or settings."
            )
        return fitted, predictions

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Whatever goes wrong inside names the learner."""
        try:
            yield
        except (SpecError, EstimationError) as error:
            raise type(error)(f"the {self.role} learner {self.learner.name}: {error}") from None
        except (MzicError, MemoryError):
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise EstimationError(f"the {self.role} learner {self.learner.name} failed with {cause}") from error


@frozen(eq=False)
class NuisanceFit:
    """A nuisance after fitting. A subclass says how it is learned, where it enters U, and U's derivative in it."""

    task: NuisanceTask
    fits: Sequence[tuple[Fitted[Any], Any]]
    """Each of the learner's fits with its task: one, or one for each category."""
    train: Bools
    """The rows that they learned from."""
    predictions: Floats
    """Outputs by visits."""
    notes: tuple[str, ...]

    role: ClassVar[str]
    """The name of its formula."""
    reads_outcomes: ClassVar[bool] = False

    @classmethod
    def learn(cls, task: NuisanceTask, tick: Callable[[], None] = lambda: None) -> Self:
        raise NotImplementedError

    def enter(self, moments: PerVisit) -> PerVisit:
        """The equation with this nuisance in its place."""
        raise NotImplementedError

    def at_root(self, root: PerVisitAt) -> Self:
        """The nuisance as it is at the estimate, if it moves with psi."""
        return self

    def derivative(self, summand: Summand) -> tuple[int, Floats]:
        """Which of `fits` this part of U depends on, and its derivative in that fit's coefficients."""
        raise NotImplementedError

    def derivatives(self, root: PerVisitAt) -> dict[int, Floats]:
        """D = dU/dtheta for each of `fits`: coefficients by terms."""
        totals: dict[int, Floats] = {}
        for summand in root.summands() if self.task.learner.scored else ():
            j, part = self.derivative(summand)
            totals.setdefault(j, np.zeros((len(part), len(root.psi))))[:, summand.places] += part
        return totals

    def correct(self, scores: Floats, clusters: Clusters, derivatives: dict[int, Floats]) -> None:
        """Add to each cluster's U_g how far that cluster moved U through this nuisance: D' S^-1 s_g."""
        for j, derivative in derivatives.items():
            (fit, task), terms = self.fits[j], derivative.any(axis=0)
            scores[:, terms] += fit.influence(task, clusters, derivative[:, terms])

    def held_out_loss(self, root: PerVisitAt) -> float:
        """The loss on clusters that it did not learn from. All learners of one sample get the same folds."""
        raise NotImplementedError

    def shown(self) -> Floats:
        """The predictions as a user sees them."""
        return self.predictions.T.copy()

    @property
    def inputs(self) -> list[Inputs]:
        return [task.features for _, task in self.fits]

    @property
    def places(self) -> Ints | slice:
        """Each visit's place among the rows of `inputs`."""
        return slice(None)

    @cached_property
    def table(self) -> pd.DataFrame | None:
        """The coefficients and their errors."""
        return self.fits[0][0].table(self.fits[0][1], self.task.clusters)

    @property
    def _held_out(self) -> NuisanceTask:
        return evolve(self.task, folds=min(DEFAULT_FOLDS, self.task.clusters.count), seed=0)
