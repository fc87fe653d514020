"""Nuisance values that the user already has."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
from attrs import field, frozen

from mzic.arrays import Floats
from mzic.backends.probability import VisitProbability
from mzic.backends.protocol import Features, Fitted, Learner, Predictions, Task, VisitTask
from mzic.errors import SpecError, listing

_Value = float | str


def _checked(values: _Value | Mapping[str, _Value]) -> _Value | tuple[tuple[str, _Value], ...]:
    for value in values.values() if isinstance(values, Mapping) else [values]:
        if not isinstance(value, Real | str) or "`" in str(value):
            raise SpecError(
                f"Known takes a number or a column's name, not {type(value).__name__}. "
                "Put values that vary in a column of the panel's tables, and name it."
            )
    return tuple((str(key), value) for key, value in values.items()) if isinstance(values, Mapping) else values


@frozen
class Known(Learner):
    """Values in place of a learner and its formula, such as a known randomisation probability.

    `values` is a number, the name of a column or definition, or a dict of those by category (for
    `outcome`) or by level (for a treatment with levels). For `visit` it is the probability of a visit.
    """

    values: _Value | tuple[tuple[str, _Value], ...] = field(converter=_checked)
    roles, scored, reads_design = ("treat", "visit", "outcome"), True, False

    def formula(self) -> str:
        values = [value for _, value in self.values] if isinstance(self.values, tuple) else [self.values]
        return " + ".join(["1", *(f"`{value}`" for value in values if isinstance(value, str))])

    def fit(self, task: Task) -> Fitted[Task]:
        return Predictions(np.column_stack([self._read(task.features, name) for name in task.names]))

    def fit_visits(self, task: VisitTask) -> Fitted[VisitTask]:
        return VisitProbability(lambda features: self._read(features, "visit"))

    def _read(self, features: Features, output: str) -> Floats:
        given = dict(self.values) if isinstance(self.values, tuple) else {output: self.values}
        if output not in given:
            raise SpecError(f"Known has values for {listing(given)}, but none for {output!r}. Add them.")
        if not isinstance(value := given[output], str):
            return np.full(len(features), float(value))
        factor = next(each for each in features.layout.factors if each.name == value)
        if factor.categorical:
            raise SpecError(f"Known needs numbers, but {value!r} holds labels.")
        return features.read(factor.variables[0], value)
