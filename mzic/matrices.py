"""Matrices in which many columns are indicators, such as those of 500 regions."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen
from scipy import sparse

from mzic.arrays import Bools, Floats, gram


@frozen(eq=False)
class SplitMatrix:
    """The columns marked `is_sparse` are `indicators` less `offset` in every row. The others are `dense`."""

    dense: Floats
    indicators: sparse.csr_array
    offset: Floats
    is_sparse: Bools
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), len(self.is_sparse)

    def __matmul__(self, right: Floats) -> Floats:
        theirs = right[self.is_sparse]
        return np.asarray(self.dense @ right[~self.is_sparse] + self.indicators @ theirs - self.offset @ theirs)

    def __rmatmul__(self, left: Any) -> Floats:
        theirs = _dense(left @ self.indicators) - np.multiply.outer(left.sum(axis=-1), self.offset)
        result = np.empty((*left.shape[:-1], self.shape[1]))
        result[..., ~self.is_sparse], result[..., self.is_sparse] = left @ self.dense, theirs
        return result

    def gram(self, weights: Floats) -> Floats:
        result, totals = np.empty((self.shape[1],) * 2), weights @ self.indicators
        result[~self.is_sparse] = mixed = (self.dense * weights[:, None]).T @ self
        result[:, ~self.is_sparse] = mixed.T
        shift = np.outer(self.offset, totals - weights.sum() * self.offset / 2)
        own = _dense(self.indicators.T @ (self.indicators * weights[:, None]))
        result[np.ix_(self.is_sparse, self.is_sparse)] = own - shift - shift.T
        return result


Matrix: TypeAlias = Floats | SplitMatrix


def gram_of(matrix: Matrix, weights: Floats) -> Floats:
    """X' W X."""
    return matrix.gram(weights) if isinstance(matrix, SplitMatrix) else gram(matrix, weights)


def squares_of(matrix: Matrix, weights: Floats) -> Floats:
    """Its diagonal."""
    if not isinstance(matrix, SplitMatrix):
        return np.asarray(np.einsum("i,ij,ij->j", weights, matrix, matrix))
    squares = weights @ SplitMatrix(matrix.dense**2, matrix.indicators**2, -(matrix.offset**2), matrix.is_sparse)
    squares[matrix.is_sparse] -= 2 * matrix.offset * (weights @ matrix.indicators)
    return squares


def centred(matrix: Matrix, weights: Floats) -> tuple[Matrix, Floats]:
    """Each column less its weighted mean, unless it holds only 0 and 1; and what was taken from each."""
    split = _split(matrix)
    plain = np.empty(matrix.shape[1], dtype=bool)
    plain[~split.is_sparse] = ((split.dense == 0) | (split.dense == 1)).all(axis=0)
    others = split.indicators.indices[(split.indicators.data != 0) & (split.indicators.data != 1)]
    plain[split.is_sparse] = np.bincount(others, minlength=len(split.offset)) == 0
    centre = np.where(plain, 0, weights @ matrix / weights.sum())
    if not isinstance(matrix, SplitMatrix):
        return matrix - centre, centre
    dense, offset = split.dense - centre[~split.is_sparse], split.offset + centre[split.is_sparse]
    return SplitMatrix(dense, split.indicators, offset, split.is_sparse), centre


def beside(matrices: Sequence[Matrix]) -> Matrix:
    if not any(isinstance(each, SplitMatrix) for each in matrices):
        return np.hstack([np.asarray(each) for each in matrices])
    parts = [(each.dense, each.indicators, each.offset, each.is_sparse) for each in map(_split, matrices)]
    dense, indicators, offset, is_sparse = zip(*parts, strict=True)
    return SplitMatrix(np.hstack(dense), sparse.hstack(indicators, "csr"), np.hstack(offset), np.hstack(is_sparse))


def _split(matrix: Matrix) -> SplitMatrix:
    if isinstance(matrix, SplitMatrix):
        return matrix
    return SplitMatrix(matrix, sparse.csr_array((len(matrix), 0)), np.zeros(0), np.zeros(matrix.shape[1], dtype=bool))


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
