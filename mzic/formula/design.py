"""A design matrix kept in two parts, since most of its columns depend on region and period alone."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from mzic.arrays import Bools, Floats, Ints, chunks, summing


@frozen(eq=False)
class Design:
    """Row i is `calendar[cell[i]]` in the columns marked `on_calendar`, and `own[i]` in the others."""

    calendar: Floats | sparse.csr_array
    cell: Ints
    own: Floats
    on_calendar: Bools
    centre: Floats
    """What was subtracted from each column."""

    @classmethod
    def of(cls, calendar: Floats, cell: Ints, own: Floats, on_calendar: Bools, *, centred: bool) -> "Design":
        """Takes over the arrays. Centring spares the cross-products of a column like `year` from rounding."""
        centre = np.zeros(len(on_calendar))
        if centred:
            means = np.bincount(cell, minlength=len(calendar)) @ calendar / len(cell)
            centre[on_calendar] = np.where(((calendar == 0) | (calendar == 1)).all(axis=0), 0, means)
            centre[~on_calendar] = np.ones(len(own)) @ own / len(own)
            calendar -= centre[on_calendar]
            own -= centre[~on_calendar]
        mostly_zero = calendar.shape[1] > 100 and np.count_nonzero(calendar) < calendar.size / 10
        return cls(sparse.csr_array(calendar) if mostly_zero else calendar, cell, own, on_calendar, centre)

    @classmethod
    def beside(cls, designs: Sequence["Design"]) -> "Design":
        """The columns of several designs of the same rows."""
        calendars = [design.calendar for design in designs]
        dense = all(isinstance(each, np.ndarray) for each in calendars)
        calendar = np.hstack(calendars) if dense else sparse.hstack(list(map(sparse.csr_array, calendars)), "csr")
        parts = zip(*((design.own, design.on_calendar, design.centre) for design in designs), strict=True)
        return cls(calendar, designs[0].cell, *map(np.hstack, parts))

    def __len__(self) -> int:
        return len(self.cell)

    @property
    def width(self) -> int:
        return len(self.on_calendar)

    def take(self, rows: Bools) -> "Design":
        return self if rows.all() else evolve(self, cell=self.cell[rows], own=self.own.compress(rows, axis=0))

    def times(self, coefficients: Floats) -> Floats:
        """X b, for a vector or a matrix b."""
        result: Floats = (self.calendar @ coefficients[self.on_calendar]).take(self.cell, axis=0)
        result += self.own @ coefficients[~self.on_calendar]
        return result

    def total(self, weights: Floats) -> Floats:
        """X'w."""
        return self._join(self.calendar.T @ self._by_cell(weights), weights @ self.own)

    def squares(self, weights: Floats) -> Floats:
        """The diagonal of X' W X."""
        return self._join((self.calendar * self.calendar).T @ self._by_cell(weights), weights @ self.own**2)

    def cross(self, columns: Floats, weights: Floats) -> Floats:
        """X' W Z, for dense columns Z."""
        own = np.zeros((self.own.shape[1], columns.shape[1]))
        for rows in chunks(len(self)):
            own += self.own[rows].T @ (columns[rows] * weights[rows, None])
        by_cell = summing(self.cell, self.calendar.shape[0], weights) @ columns
        return self._join(self.calendar.T @ by_cell, own)

    def gram(self, weights: Floats) -> Floats:
        """X' W X."""
        result = np.empty((self.width, self.width))
        result[:, ~self.on_calendar] = own = self.cross(self.own, weights)
        result[~self.on_calendar] = own.T
        shared = self.calendar.T @ (self.calendar * self._by_cell(weights)[:, None])
        result[np.ix_(self.on_calendar, self.on_calendar)] = _dense(shared)
        return result

    def sums(self, weights: Floats, groups: Ints, count: int) -> Floats:
        """X'w within each group: one row per group."""
        of_cell = np.zeros(self.calendar.shape[0], dtype=np.int64)
        of_cell[self.cell] = groups
        if np.array_equal(of_cell[self.cell], groups):
            pairs = summing(of_cell, count, self._by_cell(weights))
        else:
            pairs = sparse.coo_array((weights, (groups, self.cell)), shape=(count, len(of_cell)))
        shared = _dense(pairs @ self.calendar)
        return self._join(shared.T, (summing(groups, count, weights) @ self.own).T).T

    def _by_cell(self, weights: Floats) -> Floats:
        return np.asarray(np.bincount(self.cell, weights, self.calendar.shape[0]), dtype=float)

    def _join(self, shared: Floats, own: Floats) -> Floats:
        result = np.empty((self.width, *own.shape[1:]))
        result[self.on_calendar], result[~self.on_calendar] = shared, own
        return result


def _dense(matrix: Floats | sparse.csr_array) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
