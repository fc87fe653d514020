"""`Means`, worked out from the treated visits of a live fit."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from mzic.arrays import Bools, Floats, chunks
from mzic.engine.per_visit import PerVisit
from mzic.errors import MzicWarning, SpecError
from mzic.formula.factors import label
from mzic.formula.layout import Block, Layout
from mzic.formula.variables import Variable
from mzic.results.means import MeanKey, Means
from mzic.sample.observed import misread_words
from mzic.sample.reading import finite, reader
from mzic.sample.sample import Sample

MAX_GROUPS = 1_000
_POINTS = 41
_FEW = 12


@frozen(eq=False)
class SampleMeans:
    """Weighted by w, over all the treated visits or those `among`."""

    sample: Sample
    moments: PerVisit
    among: Bools | bool = True
    _kept: dict[tuple[MeanKey, frozenset[tuple[str, float]]], Floats] = field(factory=dict, init=False)

    def mean(self, key: MeanKey, block: Block, given: Mapping[str, float]) -> Floats:
        """Along a list of values in `at`, the blocks that do not read them are averaged only once."""
        read = {name for factor in block.factors for variable in factor.variables for name in variable.names}
        case = key, frozenset(each for each in given.items() if each[0] in read)
        if case not in self._kept:
            layout, weights = Layout((block,)), self.moments.weights
            places = np.flatnonzero(self._treated[key.exposure])
            total = np.zeros((len(self.moments.outcomes) if layout.per_category else 1, layout.width))
            for some in chunks(len(places), 1 << 18):
                rows = evolve(self.sample.visits[places[some]], given=given)
                for k, row in enumerate(total):
                    row += weights[places[some]] @ layout.matrix(reader(rows, k), len(rows))
            self._kept[case] = total / weights[places].sum()
        return self._kept[case]

    def groups(self, names: list[str]) -> Iterator[tuple[dict[str, Any], Means, set[int]]]:
        for message in misread_words(self.sample.data, names):
            warnings.warn(message, MzicWarning, stacklevel=1)
        anywhere = np.asarray(self._treated.any(axis=0))
        variables, visits = [self.sample.bound.named("by", name) for name in names], self.sample.visits[anywhere]
        values = np.hstack([finite(v, visits, name) for v, name in zip(variables, names, strict=True)])
        levels, member = np.unique(values, axis=0, return_inverse=True)
        if len(levels) > MAX_GROUPS:
            raise SpecError(
                f"by= gives {len(levels):,} groups; the limit is {MAX_GROUPS:,}. For a continuous one, pass at= a list."
            )
        for number, level in enumerate(levels):
            among = np.zeros(self._treated.shape[1], dtype=bool)
            among[anywhere] = member.ravel() == number
            keys = {
                name: label(v, value) if v.labels else int(value) if value.is_integer() else value
                for name, v, value in zip(names, variables, level.tolist(), strict=True)
            }
            yield keys, evolve(self, among=among), set(np.flatnonzero((self._treated & among).any(axis=1)).tolist())

    def range(self, name: str, variable: Variable, levels: int) -> list[float]:
        """Every value if there are few, or else even steps from the 1st percentile to the 99th."""
        values = self.sample.visits[np.asarray(self._treated.any(axis=0))].read(variable)
        values = values[np.isfinite(values)]
        seen = np.unique(values)
        if len(seen) > max(_FEW, levels) and variable.labels is None:
            low, high = np.quantile(values, [0.01, 0.99])
            seen = np.linspace(low, high, _POINTS) if low < high else np.linspace(seen[0], seen[-1], _POINTS)
        return [float(each) for each in seen]

    @property
    def _treated(self) -> Bools:
        """Exposures by visits."""
        return self.sample.treatment.treated(self.moments.exposure) & (self.moments.weights > 0) & self.among
