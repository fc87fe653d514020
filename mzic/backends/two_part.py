"""A mostly zero amount as the chance that it is positive, times its mean when it is."""

from collections.abc import Callable
from typing import Self

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from mzic.arrays import Floats
from mzic.backends.protocol import Fitted, Inestimable, Task
from mzic.engine.clusters import Clusters


def in_two_parts(task: Task, fit: Callable[[Task], Fitted[Task]]) -> Fitted[Task]:
    count = int(_amounts(task).train.sum())
    if count == task.train.sum():
        return TwoParts(None, fit(task))
    if count < max(10, 2 * task.features.layout.width):
        return TwoParts(None, fit(task), "Too few positive values for two parts; fitted in one.")
    return TwoParts(fit(_signs(task)), fit(_amounts(task)))


def _signs(task: Task) -> Task:
    return evolve(task, response=(task.response > 0).view("int8"), kind="class")


def _amounts(task: Task) -> Task:
    return evolve(task, train=task.train & (task.response > 0))


@frozen(eq=False)
class TwoParts(Fitted[Task]):
    """The product of two fits. Its coefficients are those of `positive`, if there is one, then those of `amount`."""

    positive: Fitted[Task] | None
    amount: Fitted[Task]
    remark: str | None = None

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        found = (self.remark, *(self.positive.notes if self.positive else ()), *self.amount.notes)
        return tuple(dict.fromkeys(filter(None, found)))

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.amount.size + (self.positive.size if self.positive else 0)

    def predict(self, task: Task) -> Floats:
        return self.amount.predict(task) * (1 if self.positive is None else self.positive.predict(_signs(task)))

    def derivative(self, task: Task, output: int, columns: Floats, weights: Floats) -> Floats:
        if self.positive is None:
            return self.amount.derivative(task, 0, columns, weights)
        chance, amount = self.positive.predict(_signs(task))[:, 0], self.amount.predict(task)[:, 0]
        of_chance = self.positive.derivative(_signs(task), 0, columns, weights * amount)
        return np.vstack([of_chance, self.amount.derivative(task, 0, columns, weights * chance)])

    def influence(self, task: Task, clusters: Clusters, derivative: Floats) -> Floats:
        first, second = np.split(derivative, [self.size - self.amount.size])
        total = self.amount.influence(self._for_amount(task), clusters, second)
        return total if self.positive is None else total + self.positive.influence(_signs(task), clusters, first)

    def leverage(self, task: Task, derivative: Floats) -> Floats:
        return self.amount.leverage(self._for_amount(task), derivative[-self.amount.size :])

    def refit(self, task: Task) -> Self:
        return evolve(self, amount=self.amount.refit(self._for_amount(task)))

    def inestimable(self, task: Task) -> list[Inestimable]:
        """Where a positive amount is all but impossible, its size does not matter."""
        found, signs = self.amount.inestimable(self._for_amount(task)), _signs(task)
        if self.positive is None:
            return found
        found = [evolve(each, rows=each.rows & (self.positive.predict(signs)[:, 0] > 1e-3)) for each in found]
        return self.positive.inestimable(signs) + found

    def table(self, task: Task, clusters: Clusters) -> pd.DataFrame | None:
        tables = {"positive": self.positive.table(_signs(task), clusters) if self.positive else None}
        tables["amount"] = self.amount.table(self._for_amount(task), clusters)
        named = [table.add_prefix(f"{name}:", axis=0) for name, table in tables.items() if table is not None]
        return pd.concat(named) if named else None

    def _for_amount(self, task: Task) -> Task:
        return task if self.positive is None else _amounts(task)
