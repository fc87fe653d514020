"""Clusters: the units that the variance treats as independent."""

from itertools import compress
from typing import Protocol

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Bools, Ints


class Places(Protocol):
    """Where some rows lie: in which period, which region-period (cell), and which of a subject's spells, if any."""

    @property
    def period(self) -> Ints: ...

    @property
    def cell(self) -> Ints: ...

    @property
    def spell(self) -> Ints | None: ...

    def describe(self, position: int) -> str:
        """One row in words, for an error."""


@frozen(eq=False)
class Clusters:
    """A division of the sample into clusters, numbered from 0, and in order of time if `in_time`.

    `member` is the cluster of each cell if `by_cell`, and otherwise of each spell.
    """

    name: str
    member: Ints
    by_cell: bool
    labels: tuple[str, ...]
    occupied: Bools
    """Which have a subject at risk with some weight. The others matter only through the propensity."""
    in_time: bool = False

    def __len__(self) -> int:
        return len(self.occupied)

    @property
    def count(self) -> int:
        return int(self.occupied.sum())

    def without_gaps(self) -> "Clusters":
        """Each cluster that is not occupied joins the one before it, so that it takes no place in time."""
        if self.occupied.all():
            return self
        labels = tuple(compress(self.labels, self.occupied))
        member = np.maximum(np.cumsum(self.occupied) - 1, 0)[self.member]
        return evolve(self, member=member, labels=labels, occupied=self.occupied[self.occupied])

    def holds(self, rows: Places) -> bool:
        return self.by_cell or rows.spell is not None

    def of(self, rows: Places) -> Ints:
        assert self.holds(rows)
        return self.member[rows.cell if self.by_cell else rows.spell]
