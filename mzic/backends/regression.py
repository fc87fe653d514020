"""A fitted generalised linear or additive model: its predictions, and how each cluster moved them."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.arrays import Bools, Floats, solve_scaled
from mzic.backends.estimability import Inestimable, inestimable
from mzic.backends.families import FAMILIES, Family
from mzic.backends.newton import Quadratic, Solution, padded
from mzic.backends.protocol import Fitted, Influence, Task, coefficient_table
from mzic.formula.design import Design
from mzic.sample.clusters import Clusters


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
class Regression(Fitted):
    task: Task
    design: Design
    free: Bools
    """The coefficients that were estimated; the others are 0."""
    solution: Solution
    unit: float
    notes: tuple[str, ...] = ()

    @property
    def coefficients(self) -> Floats:
        return padded(self.solution.coefficients, self.free)

    def predict(self) -> Floats:
        return self._mean() * self.unit

    def inestimable(self) -> list[Inestimable]:
        return inestimable(self.task.inputs, self.task.train)

    def influence(self, clusters: Clusters) -> Influence | None:
        if not clusters.holds(self.task.inputs.rows):
            return None
        mean = self._mean()
        spread = self._spread(mean, clusters)
        return lambda output, columns, scale: spread @ self._sensitivity(mean, output, columns, scale)

    def leverage(self, columns: Floats, scale: Floats) -> Floats:
        moved = np.zeros((len(self.free), columns.shape[1]))
        moved[self.free] = solve_scaled(self.solution.information, self._sensitivity(self._mean(), 0, columns, scale))
        return self.design.times(moved) * (self._weights() / self.unit)[:, None]

    def table(self, clusters: Clusters) -> pd.DataFrame | None:
        """The terms outside smooths, on the columns' own origin and the response's own unit."""
        layout, outputs = self.task.inputs.layout, self.task.outputs
        if not clusters.holds(self.task.inputs.rows):
            return None
        uncentre = np.eye(layout.width)
        uncentre[layout.constant] -= self.design.centre
        restore = np.kron(
            np.eye(outputs), layout.as_written @ uncentre * (self.unit if self.task.kind == "number" else 1)
        )[:, self.free]
        estimates = restore @ self.solution.coefficients
        if self.task.kind == "amount":
            estimates += np.log(self.unit) * layout.constant
        names = [f"{level}:{name}" if outputs > 1 else name for level in self.task.names for name in layout.names]
        table = coefficient_table(names, estimates, self._spread(self._mean(), clusters) @ restore.T)
        return table[self.free & np.tile(~layout.smooth, outputs)]

    def _mean(self) -> Floats:
        return FAMILIES[self.task.kind].mean(_linear(self.design, self.coefficients))[0]

    def _weights(self) -> Floats:
        return np.asarray(self.task.train * self.task.weights / self.task.weights[self.task.train].mean())

    def _spread(self, mean: Floats, clusters: Clusters) -> Floats:
        """Each cluster's influence on the coefficients: its score over the information."""
        task = self.task
        residuals = FAMILIES[task.kind].targets(task.response / self.unit, task.outputs) - mean
        groups, weights = clusters.of(task.inputs.rows), self._weights()
        scores = np.hstack([self.design.sums(weights * each, groups, len(clusters)) for each in residuals.T])
        return solve_scaled(self.solution.information, scores[:, self.free].T).T

    def _sensitivity(self, mean: Floats, output: int, columns: Floats, scale: Floats) -> Floats:
        slopes = (FAMILIES[self.task.kind].slope(mean, output, b) for b in range(self.task.outputs))
        return np.vstack([self.design.cross(columns, scale * slope) for slope in slopes])[self.free] * self.unit
