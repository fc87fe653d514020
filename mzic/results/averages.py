"""Means of the effect's columns over the treated visits: from the data, or as a saved fit keeps them."""

from collections.abc import Mapping
from itertools import combinations
from typing import Protocol

import numpy as np
from attrs import evolve, field, frozen

from mzic.arrays import Bools, Floats, chunks
from mzic.errors import SpecError, listing
from mzic.formula.layout import Block, Layout
from mzic.results.evidence import Evidence
from mzic.results.record import Record
from mzic.sample.reading import reader


class Averages(Protocol):
    def mean(self, key: "Key", block: Block, given: Mapping[str, float]) -> Floats:
        """Of the block's columns, by category (one row if all are alike), with `given` variables set."""


@frozen
class Key:
    """Which mean: over the visits exposed to `exposure`, of some factors of one block of a formula."""

    exposure: int
    formula: str
    block: int
    factors: tuple[int, ...]
    treat: float | None
    """The value that treat is set to, in the visit formula."""


@frozen(eq=False)
class FromData:
    evidence: Evidence
    among: Bools | None = None
    _kept: dict[tuple[Key, frozenset[tuple[str, float]]], Floats] = field(factory=dict, init=False)

    def mean(self, key: Key, block: Block, given: Mapping[str, float]) -> Floats:
        """Along a list of values in `at`, the blocks that do not read them are averaged only once."""
        read = {name for factor in block.factors for variable in factor.variables for name in variable.names}
        case = key, frozenset(each for each in given.items() if each[0] in read)
        if case not in self._kept:
            self._kept[case] = self._mean(key, block, given)
        return self._kept[case]

    def _mean(self, key: Key, block: Block, given: Mapping[str, float]) -> Floats:
        equation, layout = self.evidence.root.equation, Layout((block,))
        chosen = exposed(self.evidence, key.exposure)
        places = np.flatnonzero(chosen if self.among is None else chosen & self.among)
        total = np.zeros((len(equation.outcomes) if layout.per_category else 1, layout.width))
        for some in chunks(len(places), 1 << 18):
            rows = evolve(self.evidence.study.visits[places[some]], given=given)
            for k, row in enumerate(total):
                row += equation.weights[places[some]] @ layout.matrix(reader(rows, k), len(rows))
        return np.asarray(total / equation.weights[places].sum())


def exposed(evidence: Evidence, block: int) -> Bools:
    """The visits that count as treated: for a dose, all of them."""
    equation = evidence.root.equation
    return np.asarray(
        ((equation.exposure[block] != 0) | (evidence.study.bound.kind == "dose")) & (equation.weights > 0)
    )


@frozen(eq=False)
class Stored:
    means: Mapping[Key, Floats]

    @classmethod
    def of(cls, record: Record, source: Averages) -> "Stored":
        """A mean for every set of factors that `at` could leave free."""
        means = {}
        for exposure, addend in ((each.block, addend) for each in record.quantities for addend in each.addends):
            for number, block in enumerate(record.layouts[addend.formula].blocks):
                count = len(block.factors)
                for free in (each for size in range(count) for each in combinations(range(count), size + 1)):
                    key = Key(exposure, addend.formula, number, free, addend.given.get("treat"))
                    if key not in means:
                        unsettled = evolve(block, factors=tuple(block.factors[j] for j in free))
                        means[key] = source.mean(key, unsettled, addend.given)
        return cls(means)

    def mean(self, key: Key, block: Block, given: Mapping[str, float]) -> Floats:
        partly_set = [f.name for f in block.factors if any(v.names & (given.keys() - {"treat"}) for v in f.variables)]
        if partly_set:
            raise SpecError(
                f"at= sets only some of the variables in {listing(partly_set)}, and averaging over the others needs "
                "the data, which a saved fit does not hold. Set them all, or fit again."
            )
        return self.means[key]
