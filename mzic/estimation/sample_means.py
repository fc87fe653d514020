"""`Means`, worked out from the treated visits of a live fit."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from mzic.arrays import Bools, Floats, Ints, chunks
from mzic.engine.per_visit import PerVisit
from mzic.errors import MzicWarning, SpecError
from mzic.formula.factors import label
from mzic.formula.layout import Block, Layout
from mzic.formula.variables import Variable
from mzic.results.means import MeanKey, Means
from mzic.sample.observed import misread_words
from mzic.sample.reading import finite, reader
from mzic.sample.sample import Sample
from mzic.sample.timeline import Rows
from mzic.shards import Sharded, distinct, thinned

MAX_GROUPS = 1_000
_POINTS = 41
_FEW = 12


@frozen(eq=False)
class SampleMeans:
    """Weighted by w, over all the treated visits or those `among`."""

    sample: Sample
    parts: Sharded[PerVisit]
    among: Sharded[Bools] | bool = True
    _kept: dict[tuple[MeanKey, frozenset[tuple[str, float]]], Floats] = field(factory=dict, init=False)

    def mean(self, key: MeanKey, block: Block, given: Mapping[str, float]) -> Floats:
        """Along a list of values in `at`, the blocks that do not read them are averaged only once."""
        read = {name for factor in block.factors for variable in factor.variables for name in variable.names}
        case, layout = (key, frozenset(each for each in given.items() if each[0] in read)), Layout((block,))

        def sums(visits: Rows, part: PerVisit, treated: Bools) -> tuple[Floats, float]:
            total = np.zeros((len(part.outcomes) if layout.per_category else 1, layout.width))
            places = np.flatnonzero(treated[key.exposure])
            for some in chunks(len(places), 1 << 18):
                rows = evolve(visits[places[some]], given=given)
                for k, row in enumerate(total):
                    row += part.weights[places[some]] @ layout.matrix(reader(rows, k), len(rows))
            return total, part.weights[places].sum()

        if case not in self._kept:
            self._kept[case] = np.divide(*self.sample.visits.rows.sum(sums, self.parts, self._treated))
        return self._kept[case]

    def groups(self, names: list[str]) -> Iterator[tuple[dict[str, Any], Means, set[int]]]:
        for message in misread_words(self.sample.data, names):
            warnings.warn(message, MzicWarning, stacklevel=1)
        variables = [self.sample.bound.named("by", name) for name in names]

        def grouped(visits: Rows, treated: Bools) -> tuple[list[tuple[float, ...]], Ints]:
            """The shard's groups, and each visit's place among them, or -1."""
            anywhere, member = np.asarray(treated.any(axis=0)), np.full(len(visits), -1)
            values = np.hstack([finite(v, visits[anywhere], name) for v, name in zip(variables, names, strict=True)])
            levels, inverse = np.unique(values, axis=0, return_inverse=True)
            member[anywhere] = inverse.ravel()
            return list(map(tuple, levels.tolist())), member

        found = self.sample.visits.rows.map(grouped, self._treated)
        if len(levels := sorted(found.sum(lambda each: set(each[0])))) > MAX_GROUPS:
            raise SpecError(
                f"by= gives {len(levels):,} groups; the limit is {MAX_GROUPS:,}. For a continuous one, pass at= a list."
            )
        for level in levels:
            among = found.view(lambda own, level: own[1] == (own[0].index(level) if level in own[0] else -2), level)
            keys = {
                name: label(v, value) if v.labels else int(value) if value.is_integer() else value
                for name, v, value in zip(names, variables, level, strict=True)
            }
            means = evolve(self, among=among)
            yield keys, means, set(np.flatnonzero(means._treated.sum(lambda each: each.any(axis=1))).tolist())

    def range(self, name: str, variable: Variable, levels: int) -> list[float]:
        """Every value if there are few, or else even steps from the 1st percentile to the 99th."""
        values, most = self._values(variable).kept(), max(_FEW, levels)
        seen = distinct(values if variable.labels is not None else values.view(_ends, most))
        if len(seen) > most and variable.labels is None:
            low, high = np.quantile(thinned(values, values.sum(len)), [0.01, 0.99])
            seen = np.linspace(low, high, _POINTS) if low < high else np.linspace(seen[0], seen[-1], _POINTS)
        return [float(each) for each in seen]

    def span(self, name: str, variable: Variable) -> list[float]:
        seen = distinct(self._values(variable).view(_ends, 1))
        return [float(each) for each in (*seen[:1], *seen[-1:])]

    def _values(self, variable: Variable) -> Sharded[Floats]:
        def read(visits: Rows, treated: Bools) -> Floats:
            values = visits[np.asarray(treated.any(axis=0))].read(variable)
            return np.asarray(values[np.isfinite(values)])

        return self.sample.visits.rows.view(read, self._treated)

    @property
    def _treated(self) -> Sharded[Bools]:
        """Exposures by visits."""
        treated = self.sample.treatment.treated
        return self.parts.view(lambda part, among: treated(part.exposure) & (part.weights > 0) & among, self.among)


def _ends(values: Floats, count: int) -> Floats:
    """So many of the smallest distinct values, and the largest."""
    seen = np.unique(values)
    return np.asarray(np.r_[seen[:count], seen[-1:]])
