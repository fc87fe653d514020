"""A fitted generalised linear or additive model: its predictions, and how each cluster moved them."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.arrays import Bools, Floats, solve_scaled
from mzic.backends.estimability import inestimable
from mzic.backends.families import FAMILIES, Family
from mzic.backends.newton import Optimum, Quadratic, padded
from mzic.backends.protocol import Fitted, Inestimable, Task, coefficient_table
from mzic.engine.clusters import Clusters
from mzic.formula.design import Design


@frozen(eq=False)
class Likelihood:
    """A task's training rows. Coefficients are flat: all of the first output's, then the second's."""

    family: Family
    design: Design
    targets: Floats
    weights: Floats
    unit: float
    """What the response was divided by, so that no tolerance depends on its units."""

    @classmethod
    def of(cls, task: Task, design: Design, unit: float | None = None) -> "Likelihood":
        family, (response, weights) = FAMILIES[task.kind], task.training()
        if unit is None:
            unit = 1.0 if task.kind == "class" else float(np.abs(response).mean()) or 1.0
        return cls(family, design.take(task.train), family.targets(response / unit, task.outputs), weights, unit)

    def at(self, coefficients: Floats) -> Quadratic:
        outputs, width = self.targets.shape[1], self.design.width
        linear = _linear(self.design, coefficients)
        mean, cumulant = self.family.mean(linear)
        residuals = self.targets - mean
        information = np.empty((outputs, width, outputs, width))
        for a, b in combinations_with_replacement(range(outputs), 2):
            slope = self.family.slope(mean, a, b)
            information[a, :, b] = information[b, :, a] = self.design.gram(self.weights * slope)
        return Quadratic(
            float(self.weights @ cumulant - (self.weights @ (self.targets * linear)).sum()),
            np.concatenate([self.design.total(self.weights * each) for each in residuals.T]),
            information.reshape(len(coefficients), -1),
            0 if self.family.known_dispersion else float(self.weights @ (residuals[:, 0] ** 2 / slope)),
        )


def _linear(design: Design, coefficients: Floats) -> Floats:
    if len(coefficients) == design.width:
        return design.times(coefficients)[:, None]
    return design.times(coefficients.reshape(-1, design.width).T)


@frozen(eq=False)
class Regression(Fitted[Task]):
    """A generalised linear model with its canonical link, whose information includes any penalty."""

    free: Bools
    """The coefficients that were estimated; the others are 0."""
    optimum: Optimum
    unit: float
    notes: tuple[str, ...] = ()

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.optimum.coefficients)

    @property
    def coefficients(self) -> Floats:
        return padded(self.optimum.coefficients, self.free)

    def design(self, task: Task) -> Design:
        return task.features.design

    def predict(self, task: Task) -> Floats:
        return self._mean(task) * self.unit

    def inestimable(self, task: Task) -> list[Inestimable]:
        return inestimable(task.features, task.train)

    def derivative(self, task: Task, output: int, columns: Floats, weights: Floats) -> Floats:
        mean = self._mean(task)
        slopes = (FAMILIES[task.kind].slope(mean, output, b) for b in range(task.outputs))
        return np.vstack([self.design(task).cross(columns, weights * slope) for slope in slopes])[self.free] * self.unit

    def influence(self, task: Task, clusters: Clusters, derivative: Floats) -> Floats:
        """A regional propensity's rows lie in no cluster of subjects, so there it has none."""
        if not clusters.holds(task.features.rows):
            return super().influence(task, clusters, derivative)
        residuals = FAMILIES[task.kind].targets(task.response / self.unit, task.outputs) - self._mean(task)
        groups, weights = clusters.of(task.features.rows), _weights(task)
        scores = np.hstack([self.design(task).sums(weights * each, groups, len(clusters)) for each in residuals.T])
        return scores[:, self.free] @ solve_scaled(self.optimum.information, derivative)

    def leverage(self, task: Task, derivative: Floats) -> Floats:
        moved = np.zeros((len(self.free), derivative.shape[1]))
        moved[self.free] = solve_scaled(self.optimum.information, derivative)
        return self.design(task).times(moved) * (_weights(task) / self.unit)[:, None]

    def table(self, task: Task, clusters: Clusters) -> pd.DataFrame | None:
        """The terms outside smooths, on the columns' own origin and the response's own unit."""
        layout, outputs = task.features.layout, task.outputs
        if not clusters.holds(task.features.rows):
            return None
        uncentre = np.eye(layout.width)
        uncentre[layout.constant] -= self.design(task).centre
        unit = self.unit if task.kind == "number" else 1
        restore = np.kron(np.eye(outputs), layout.as_written @ uncentre * unit)[:, self.free]
        estimates = restore @ self.optimum.coefficients
        if task.kind == "amount":
            estimates += np.log(self.unit) * layout.constant
        names = [f"{level}:{name}" if outputs > 1 else name for level in task.names for name in layout.names]
        table = coefficient_table(names, estimates, self.influence(task, clusters, restore.T.astype(float)))
        return table[self.free & np.tile(~layout.smooth, outputs)]

    def _mean(self, task: Task) -> Floats:
        return FAMILIES[task.kind].mean(_linear(self.design(task), self.coefficients))[0]


def _weights(task: Task) -> Floats:
    return np.asarray(task.train * task.weights / task.weights[task.train].mean())
