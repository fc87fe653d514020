"""What every learner is given, and what it gives back."""

from collections.abc import Iterator
from typing import ClassVar, Generic, Literal, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from mzic.arrays import Bools, Floats, Ints
from mzic.engine.clusters import Clusters, Places
from mzic.formula.design import Design
from mzic.formula.layout import Block, Layout
from mzic.formula.variables import Variable


class Features(Protocol):
    """A formula at some rows: as a design matrix, or variable by variable."""

    @property
    def layout(self) -> Layout: ...

    @property
    def design(self) -> Design: ...

    @property
    def rows(self) -> Places: ...

    def __len__(self) -> int: ...

    def read(self, variable: Variable, title: str) -> Floats: ...


@frozen(eq=False)
class Task:
    """Learn the response from the rows marked `train`, and predict it at all the rows."""

    features: Features
    response: Floats
    kind: Literal["class", "amount", "number"]
    """A class is 0 .. `outputs`, and predictions are the probabilities of all but 0. An amount is >= 0."""
    train: Bools
    weights: Floats
    seed: int
    names: tuple[str, ...]
    """Of the outputs: the category, or the treatment's levels."""

    @property
    def outputs(self) -> int:
        return len(self.names)

    def training(self) -> tuple[Floats, Floats]:
        """The training rows' responses, and their weights with a mean of 1."""
        weights = self.weights[self.train]
        return self.response[self.train], weights / weights.mean()

    def within(self, clusters: Clusters, kept: Bools) -> Self:
        """The same task, learned from some clusters only."""
        return evolve(self, train=self.train & kept[clusters.of(self.features.rows)])


@frozen(eq=False)
class Piece:
    """Runs of cells `first <= cell < stop`; single cells if `stop` is None.

    A subject-period's columns are `AtRisk.calendar[cell]`, plus `own` in the columns that are `AtRisk.is_own`.
    """

    spell: Ints | slice
    first: Ints
    stop: Ints | None
    own: Floats
    cells: int
    """The row of `AtRisk.classes` that marks the cells which count."""


class AtRisk(Protocol):
    """The visit formula's columns at every subject-period at risk. A cell is `region * periods + period`."""

    @property
    def layout(self) -> Layout: ...

    @property
    def visits(self) -> Features: ...

    @property
    def periods(self) -> int: ...

    @property
    def at_risk(self) -> Ints:
        """The number of subjects in each cell."""

    @property
    def spell_weights(self) -> Floats | None: ...

    @property
    def calendar(self) -> Floats: ...

    @property
    def is_own(self) -> Bools: ...

    @property
    def classes(self) -> Bools: ...

    @property
    def treated_by_time_alone(self) -> bool: ...

    def involves_treat(self, block: Block) -> bool: ...

    def pieces(self) -> Iterator[Piece]: ...

    def batches(self) -> Iterator[tuple[Features, Bools]]:
        """The subject-periods one by one, and whether each was a visit."""


@frozen(eq=False)
class VisitTask:
    """Learn who visits from the cells and spells that are marked. Predict the log weight of every visit."""

    risk: AtRisk
    seed: int
    cells: Bools | None = None
    spells: Bools | None = None

    @property
    def features(self) -> Features:
        return self.risk.visits

    def weights(self, rows: Places) -> Floats:
        """The user's weights at these rows; 0 outside the training set."""
        weights = np.ones(len(rows.cell)) if self.risk.spell_weights is None else self.risk.spell_weights[rows.spell]
        weights = weights if self.cells is None else weights * self.cells[rows.cell]
        return weights if self.spells is None else weights * self.spells[rows.spell]

    def within(self, clusters: Clusters, kept: Bools) -> Self:
        marks = kept[clusters.member]
        return evolve(self, cells=marks) if clusters.by_cell else evolve(self, spells=marks)


@frozen(eq=False)
class Inestimable:
    """Rows whose predictions rest on an arbitrary choice, such as which level comes first."""

    rows: Bools
    train: Bools
    columns: Bools
    """Those that the training rows could not tell from the others."""


AnyTask = TypeVar("AnyTask", Task, VisitTask)


class Fitted(Generic[AnyTask]):
    """A learner after fitting. Its methods take the task that it was fitted to, and only `predict` is required.

    If it has coefficients theta, with scores s_g in each cluster and information S, then cluster g moves them by
    S^-1 s_g. So it moves any function of the predictions by D' S^-1 s_g, where D is that function's derivative in
    theta. `derivative` gives D, and `influence` the product.
    """

    notes: tuple[str, ...] = ()
    size: int = 0
    """How many coefficients it has scores for."""

    def predict(self, task: AnyTask) -> Floats:
        """Rows by outputs."""
        raise NotImplementedError

    def derivative(self, task: AnyTask, output: int, columns: Floats, weights: Floats) -> Floats:
        """D for the sum over rows of `weights * columns * predictions[:, output]`: coefficients by columns."""
        return np.zeros((0, columns.shape[1]))

    def influence(self, task: AnyTask, clusters: Clusters, derivative: Floats) -> Floats:
        """Clusters by columns."""
        return np.zeros((len(clusters), derivative.shape[1]))

    def inestimable(self, task: AnyTask) -> list[Inestimable]:
        """The predictions that its training rows could not determine."""
        return []

    def table(self, task: AnyTask, clusters: Clusters) -> pd.DataFrame | None:
        """The `estimate` and clustered `std_error` of each coefficient, if there are any."""
        return None

    def refit(self, task: AnyTask) -> "Fitted[AnyTask]":
        """The same fit, with its smoothing held, for a rescaled response. Only a dose needs it."""
        raise NotImplementedError

    def leverage(self, task: AnyTask, derivative: Floats) -> Floats:
        """How the sum that D belongs to moves with each row's response: rows by columns. Only a dose needs it."""
        raise NotImplementedError

    def chance(self, features: Features) -> Floats:
        """Of a visit model: the probability of a visit at any rows at risk."""
        raise NotImplementedError

    def partial_log_likelihood(self, task: AnyTask) -> Floats:
        """Of a visit model: the log of each visit's share of its period's predicted visits."""
        raise NotImplementedError


class Learner:
    """A way to estimate a nuisance."""

    roles: ClassVar[tuple[str, ...]] = ("treat", "outcome")
    overfits: ClassVar[bool] = False
    """Whether it is cross-fitted unless the user says otherwise."""
    scored: ClassVar[bool] = False
    """Whether its fits have `derivative` and `influence`, or nothing to estimate."""
    reads_design: ClassVar[bool] = True
    """Whether it takes the formula's columns. Otherwise it takes the variables, just as they are."""
    refits: ClassVar[bool] = False
    """Whether its fits have `refit` and `leverage`."""

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def formula(self) -> str | None:
        """The right-hand side to use in place of the spec's, if the learner brings its own."""
        return None

    def fit(self, task: Task) -> Fitted[Task]:
        raise NotImplementedError

    def fit_visits(self, task: VisitTask) -> Fitted[VisitTask]:
        raise NotImplementedError


@frozen(eq=False)
class Predictions(Fitted[Task]):
    """All that is known of a fit without scores."""

    values: Floats
    undetermined: tuple[Inestimable, ...] = ()

    def predict(self, task: Task) -> Floats:
        return self.values

    def inestimable(self, task: Task) -> list[Inestimable]:
        return list(self.undetermined)


def coefficient_table(names: list[str], estimates: Floats, influence: Floats) -> pd.DataFrame:
    errors = np.sqrt(np.einsum("gj,gj->j", influence, influence))
    return pd.DataFrame({"estimate": estimates, "std_error": errors}, index=pd.Index(names, name="term"))
