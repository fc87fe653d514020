"""What every learner is given, and what it gives back."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from attrs import field, frozen

from mzic.arrays import Bools, Floats
from mzic.backends.estimability import Inestimable
from mzic.errors import SpecError
from mzic.sample.clusters import Clusters
from mzic.sample.inputs import Inputs
from mzic.sample.risk import RiskSet

Influence = Callable[[int, Floats, Floats], Floats]
"""`influence(output, columns, scale)`, clusters by columns: how far each cluster's data, by moving the
learner's coefficients, move the sum over rows of `scale * columns * predictions[:, output]`."""


@frozen(eq=False)
class Task:
    """Learn the response from the rows marked `train`, and predict it at all the rows of `inputs`."""

    inputs: Inputs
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


@frozen(eq=False)
class VisitTask:
    """Learn who visits from the cells and spells that are marked. Predict the log weight of every visit."""

    risk: RiskSet
    seed: int
    cells: Bools | None = None
    spells: Bools | None = None

    def weights(self, inputs: Inputs) -> Floats:
        """The user's weights at these rows; 0 outside the training set."""
        rows = inputs.rows
        weights = self.risk.study.weights(rows)
        weights = weights if self.cells is None else weights * self.cells[rows.cell]
        return weights if self.spells is None else weights * self.spells[rows.spell]


class Fitted:
    """A learner after fitting. Only `predict` is required."""

    notes: tuple[str, ...] = ()

    def predict(self) -> Floats:
        """Rows by outputs."""
        raise NotImplementedError

    def influence(self, clusters: Clusters) -> Influence | None:
        """None if the learner has no scores, or its rows lie in no cluster."""
        return None

    def inestimable(self) -> list[Inestimable]:
        """The predictions that its training rows could not determine."""
        return []

    def table(self, clusters: Clusters) -> pd.DataFrame | None:
        """The `estimate` and clustered `std_error` of each coefficient, if there are any."""
        return None

    def refit(self, response: Floats) -> "Fitted":
        """The same fit, with its smoothing held, for a rescaled response. Only a dose needs it."""
        raise NotImplementedError

    def leverage(self, columns: Floats, scale: Floats) -> Floats:
        """The derivative of the sum of `scale * columns * predictions` in each row's response. For a dose."""
        raise NotImplementedError

    def chance(self, inputs: Inputs) -> Floats:
        """Of a visit model: the probability of a visit at any rows at risk."""
        raise NotImplementedError

    def surprise(self) -> Floats:
        """Of a visit model: minus the log of each visit's share of its period's predicted visits."""
        raise NotImplementedError


class Learner:
    roles: ClassVar[tuple[str, ...]] = ("treat", "outcome")
    overfits: ClassVar[bool] = False
    """Whether it is cross-fitted unless the user says otherwise."""
    scored: ClassVar[bool] = True
    """Whether its fits can say how each cluster moved them."""
    reads_design: ClassVar[bool] = True
    """Whether it takes the formula's columns. Otherwise it takes the variables, just as they are."""

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def formula(self) -> str | None:
        """The right-hand side to use in place of the spec's, if the learner brings its own."""
        return None

    def fit(self, task: Task) -> Fitted:
        raise NotImplementedError

    def fit_visits(self, task: VisitTask) -> Fitted:
        raise NotImplementedError


@frozen(eq=False)
class Predictions(Fitted):
    """All that is known of a fit without scores."""

    values: Floats
    notes: tuple[str, ...] = ()
    undetermined: list[Inestimable] = field(factory=list)

    def predict(self) -> Floats:
        return self.values

    def inestimable(self) -> list[Inestimable]:
        return self.undetermined


def coefficient_table(names: list[str], estimates: Floats, spread: Floats) -> pd.DataFrame:
    """`spread` is each cluster's influence on the estimates."""
    errors = np.sqrt(np.einsum("gj,gj->j", spread, spread))
    return pd.DataFrame({"estimate": estimates, "std_error": errors}, index=pd.Index(names, name="term"))


def optional(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise SpecError(
            f"this learner needs {module.partition('.')[0]}, which did not import ({error}). "
            f'Install it with: pip install "mzic[{extra}]", or pip install ".[{extra}]" in a clone of mzic.'
        ) from None
