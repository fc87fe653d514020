"""A mostly zero amount as the chance that it is positive, times its mean when it is."""

from collections.abc import Callable

import pandas as pd
from attrs import evolve, frozen

from mzic.arrays import Floats
from mzic.backends.estimability import Inestimable
from mzic.backends.protocol import Fitted, Influence, Task
from mzic.sample.clusters import Clusters


def in_two_parts(task: Task, fit: Callable[[Task], Fitted]) -> Fitted:
    positive = task.response > 0
    count = int((positive & task.train).sum())
    if count == task.train.sum():
        return TwoParts(None, fit(task))
    if count < max(10, 2 * task.inputs.layout.width):
        return TwoParts(None, fit(task), "Too few positive values for two parts; fitted in one.")
    chance = fit(evolve(task, response=positive.view("int8"), kind="class"))
    return TwoParts(chance, fit(evolve(task, train=task.train & positive)))


@frozen(eq=False)
class TwoParts(Fitted):
    positive: Fitted | None
    amount: Fitted
    remark: str | None = None

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        found = (self.remark, *(self.positive.notes if self.positive else ()), *self.amount.notes)
        return tuple(dict.fromkeys(filter(None, found)))

    def predict(self) -> Floats:
        return self.amount.predict() * (1 if self.positive is None else self.positive.predict())

    def influence(self, clusters: Clusters) -> Influence | None:
        of_amount = self.amount.influence(clusters)
        if self.positive is None or of_amount is None:
            return of_amount
        if (of_chance := self.positive.influence(clusters)) is None:
            return None
        chance, amount = self.positive.predict()[:, 0], self.amount.predict()[:, 0]
        return lambda _, columns, scale: of_chance(0, columns, scale * amount) + of_amount(0, columns, scale * chance)

    def inestimable(self) -> list[Inestimable]:
        """Where a positive amount is all but impossible, its size does not matter."""
        if self.positive is None:
            return self.amount.inestimable()
        found = self.amount.inestimable()
        found = [evolve(each, rows=each.rows & (self.positive.predict()[:, 0] > 1e-3)) for each in found]
        return self.positive.inestimable() + found

    def table(self, clusters: Clusters) -> pd.DataFrame | None:
        parts = {"positive": self.positive, "amount": self.amount}
        tables = {name: table for name, part in parts.items() if part and (table := part.table(clusters)) is not None}
        return pd.concat([table.add_prefix(f"{name}:", axis=0) for name, table in tables.items()]) if tables else None

    def refit(self, response: Floats) -> Fitted:
        return evolve(self, amount=self.amount.refit(response))

    def leverage(self, columns: Floats, scale: Floats) -> Floats:
        return self.amount.leverage(columns, scale if self.positive is None else scale * self.positive.predict()[:, 0])
