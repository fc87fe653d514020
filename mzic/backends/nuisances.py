"""Gives each learner its task, cross-fitted if need be, and checks what comes back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats, summing
from mzic.backends.folds import Folds
from mzic.backends.protocol import Fitted, Influence, Learner, Task, VisitTask
from mzic.errors import EstimationError, MzicError, SpecError, counted, listing
from mzic.sample.clusters import Clusters
from mzic.sample.inputs import Inputs
from mzic.sample.risk import RiskSet
from mzic.sample.sample import Study
from mzic.sample.timeline import Rows

DEFAULT_FOLDS = 5

_CAP = 10
"""A predicted amount may be at most this many times the largest that was fitted."""


@frozen(eq=False)
class Plan:
    """How one nuisance is to be learned."""

    role: str
    learner: Learner
    study: Study
    clusters: Clusters
    folds: int
    seed: int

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

    def inputs(self, rows: Rows, fitted: Bools | None = None, category: int | None = None) -> Inputs:
        inputs = Inputs.of(self.study, self.role, rows, fitted, category)
        return inputs.conditioned() if self.learner.reads_design else inputs

    def fit(self, task: Task) -> Fitted:
        if self.folds == 1:
            return self.learner.fit(task)
        return Folds.covering(task.inputs.rows, self.study, self.clusters, self.folds, self.seed).fit(
            self.learner, task
        )


@frozen(eq=False)
class Learned:
    plan: Plan
    fits: list[Fitted]
    """One, or one per category."""
    inputs: list[Inputs]
    train: Bools
    """What each fit learned from, and which of those rows."""
    predictions: Floats
    """Outputs by visits."""
    notes: tuple[str, ...]

    def influence(self, clusters: Clusters) -> Influence | None:
        """With the visits as its rows."""
        return self.fits[0].influence(clusters)

    @cached_property
    def table(self) -> pd.DataFrame | None:
        return self.fits[0].table(self.plan.clusters)


@frozen(eq=False)
class Propensity(Learned):
    """pi for each non-reference arm, or the mean dose."""

    assigned: Floats
    """The predictions at `Study.assignments`, by output."""

    def influence(self, clusters: Clusters) -> Influence | None:
        if (inner := self.fits[0].influence(clusters)) is None:
            return None
        rows, _, place = self.plan.study.assignments
        return lambda output, x, scale: inner(output, summing(place, len(rows), scale) @ x, np.ones(len(rows)))


@frozen(eq=False)
class Visits(Learned):
    """log w, with a mean w of 1."""

    risk: RiskSet

    @cached_property
    def table(self) -> pd.DataFrame | None:
        """A subject's visits are not independent, so errors are clustered by subject whatever the fit's clusters."""
        subject, count = self.plan.study.spells.subject, len(self.plan.study.data.subjects)
        return self.fits[0].table(Clusters("subject", subject, False, (), np.ones(count, dtype=bool)))


@frozen(eq=False)
class Baseline(Learned):
    """h for each category."""

    caps: Floats

    def influence(self, clusters: Clusters) -> Influence | None:
        if not self.plan.learner.scored:
            return None

        def influence(k: int, columns: Floats, scale: Floats) -> Floats:
            inner = self.fits[k].influence(clusters)
            assert inner is not None
            return inner(0, columns, scale * (self.predictions[k] < self.caps[k]))

        return influence

    @cached_property
    def table(self) -> pd.DataFrame | None:
        tables = [fit.table(self.plan.clusters) for fit in self.fits]
        if any(table is None for table in tables):
            return None
        pairs = zip(self.plan.study.data.categories, tables, strict=True)
        return pd.concat([table.add_prefix(f"cat[{name}]:", axis=0) for name, table in pairs if table is not None])

    def refit(self, k: int, removed: Floats) -> Fitted:
        return self.fits[k].refit(removed)

    def replaced(self, fits: list[Fitted]) -> "Baseline":
        predictions = np.array([fit.predict()[:, 0] for fit in fits])
        return evolve(self, fits=fits, predictions=predictions, caps=np.full(len(fits), np.inf))


def learn_propensity(plan: Plan, among: Bools | None = None) -> Propensity:
    """From all the rows at which treatment is assigned, or from some."""
    study = plan.study
    (rows, weights, place), dose = study.assignments, study.bound.kind == "dose"
    names = ("dose",) if dose else tuple(study.arm_name(arm) for arm in range(1, len(study.arms)))
    inputs, train = plan.inputs(rows), (weights > 0) & (True if among is None else among)
    with plan.blame():
        fit = plan.fit(Task(inputs, study.assigned, "number" if dose else "class", train, weights, plan.seed, names))
        values = _finite(fit.predict())
        if not dose and (values.min() < 0 or values.sum(axis=1).max() > 1 + 1e-9):
            raise EstimationError(
                f"its probabilities run from {values.min():.3g} to {values.sum(axis=1).max():.3g}, outside 0 to 1. "
                "Use a classifier, or known values in that range."
            )
    return Propensity(plan, [fit], [inputs], train, values[place].T, _prefixed("treat", fit.notes), values)


def learn_visits(plan: Plan) -> Visits:
    study = plan.study
    task = VisitTask(RiskSet.of(study, conditioned=plan.learner.reads_design), plan.seed)
    with plan.blame():
        if plan.folds == 1:
            fit = plan.learner.fit_visits(task)
        else:
            fit = Folds.deal(study, plan.clusters, plan.folds, plan.seed).fit_visits(plan.learner, task)
        logs = _finite(fit.predict()).T
    task.risk.release()
    logs = logs - logs.max()
    logs, train = logs - np.log(np.exp(logs).mean()), study.weights(study.visits) > 0
    return Visits(plan, [fit], [task.risk.visits], train, logs, _prefixed("visit", fit.notes), task.risk)


def learn_baseline(
    plan: Plan, reference: Bools, kind: Literal["amount", "number"], tick: Callable[[], None]
) -> Baseline:
    study = plan.study
    weights = study.weights(study.visits)
    train, inputs = reference & (weights > 0), list[Inputs]()
    fits, predictions, caps = [], np.empty(study.outcomes.shape), np.full(len(study.outcomes), np.inf)
    notes: dict[str, list[str]] = {}
    for k, name in enumerate(study.data.categories):
        inputs.append(inputs[0] if k and not inputs[0].layout.per_category else plan.inputs(study.visits, train, k))
        with plan.blame():
            fits.append(plan.fit(Task(inputs[k], study.outcomes[k], kind, train, weights, plan.seed, (name,))))
            predictions[k], found = _finite(fits[k].predict())[:, 0], list(fits[k].notes)
            if kind == "amount":
                caps[k] = _CAP * study.outcomes[k].max(initial=0, where=train)
                found += _into_range(predictions[k], caps[k], name)
        for note in found:
            notes.setdefault(note, []).append(name)
        tick()
    everywhere = len(study.data.categories)
    merged = (f"outcome{f' ({listing(names)})' * (len(names) < everywhere)}: {note}" for note, names in notes.items())
    return Baseline(plan, fits, inputs, train, predictions, tuple(merged), caps)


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


def _finite(values: Floats) -> Floats:
    if bad := int((~np.isfinite(values)).sum()):
        raise EstimationError(f"{bad:,} of its predictions are missing or infinite. Try another learner or settings.")
    return values


def _prefixed(role: str, notes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{role}: {note}" for note in notes)
