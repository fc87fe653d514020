"""Nuisance values that the user already has."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
from attrs import field, frozen

from mzic.arrays import Floats
from mzic.backends.probability import VisitProbability
from mzic.backends.protocol import Fitted, Influence, Learner, Predictions, Task, VisitTask
from mzic.errors import SpecError, listing
from mzic.sample.clusters import Clusters
from mzic.sample.inputs import Inputs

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
    roles = ("treat", "visit", "outcome")
    reads_design = False

    def formula(self) -> str:
        values = [value for _, value in self.values] if isinstance(self.values, tuple) else [self.values]
        return " + ".join(["1", *(f"`{value}`" for value in values if isinstance(value, str))])

    def fit(self, task: Task) -> Fitted:
        return _Given(np.column_stack([self._read(task.inputs, name) for name in task.names]))

    def fit_visits(self, task: VisitTask) -> Fitted:
        return VisitProbability(task.risk, lambda inputs: self._read(inputs, "visit"))

    def _read(self, inputs: Inputs, output: str) -> Floats:
        given = dict(self.values) if isinstance(self.values, tuple) else {output: self.values}
        if output not in given:
            raise SpecError(f"Known has values for {listing(given)}, but none for {output!r}. Add them.")
        if not isinstance(value := given[output], str):
            return np.full(len(inputs.rows), float(value))
        if value not in inputs.frame:
            raise SpecError(f"Known needs numbers, but {value!r} holds labels.")
        return np.asarray(inputs.frame[value], dtype=float)


class _Given(Predictions):
    def influence(self, clusters: Clusters) -> Influence:
        """Nothing was estimated, so there is nothing to correct for."""
        return lambda _, columns, scale: np.zeros((len(clusters), columns.shape[1]))
