"""The effect's design. The (visits x categories) by terms matrix is never built."""

from collections.abc import Sequence
from itertools import compress

from attrs import frozen

from mzic.arrays import Bools, Floats, Ints


@frozen(eq=False)
class Effect:
    columns: Sequence[Floats]
    """For each category, visits by that category's columns. Usually all are one array."""
    places: Ints
    """Blocks by categories by columns: where in psi each column's coefficient is."""
    names: Sequence[str]

    @property
    def size(self) -> int:
        return len(self.names)

    def add(self, total: Floats, category: int, row_block: int, column_block: int, part: Floats) -> None:
        """Add one category's small matrix into the last two axes of a terms-by-terms one."""
        rows, columns = self.places[row_block, category], self.places[column_block, category]
        total[..., rows[:, None], columns] += part

    def named(self, marked: Bools) -> list[str]:
        return list(compress(self.names, marked))
