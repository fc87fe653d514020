"""Each cluster's influence on psi. All inference is computed from it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from mzic.arrays import Floats, Ints, chunks, summing
from mzic.engine.equation import Evaluation
from mzic.errors import EstimationError, listing

Correction = Callable[[int, Floats, Floats], Floats]
"""`correction(output, columns, scale)`, clusters by columns: how far each cluster's data, through a nuisance's
fit, move the sum over visits of `scale * columns * prediction`. The predictions are pi by block for "treat",
log w for "visit", and h by category for "outcome"."""

_NUMBERS_AT_ONCE = 1 << 22


def cluster_sums(root: Evaluation, cluster: Ints, count: int, corrections: Mapping[str, Correction]) -> Floats:
    """U_g, clusters by terms, with the effect of having estimated each nuisance that has a correction."""
    eq = root.equation
    total = np.zeros((count, eq.effect.size))
    for k, columns in enumerate(eq.effect.columns):
        error = root.error(k)
        for block, instrument in enumerate(eq.instrument):
            part = summing(cluster, count, instrument * error) @ columns
            if "treat" in corrections:
                part -= corrections["treat"](block, columns, eq.weights * error)
            if "visit" in corrections:
                part += corrections["visit"](0, columns, instrument * error)
            if "outcome" in corrections:
                part -= corrections["outcome"](k, columns, instrument)
            total[:, eq.effect.places[block, k]] += part
    return total


def of_pooled_mean(residual: Floats, weights: Floats, cluster: Ints, count: int) -> Correction:
    """The correction for a propensity that is the mean exposure over all visits."""
    moved = summing(cluster, count, weights / weights.sum()) @ residual.T
    return lambda block, columns, scale: np.outer(moved[:, block], scale @ columns)


def cluster_influence(
    root: Evaluation,
    sums: Floats,
    cluster: Ints,
    labels: Sequence[str],
    *,
    leave_out: bool,
    nearby: Sequence[float] = (),
) -> Floats:
    """J^-1 U_g or, to `leave_out`, (J - J_g)^-1 U_g: one Newton step to the estimate without cluster g, reversed.

    Where J - J_g is singular, the root makes that cluster's U_g 0, and neither form sees any variance.
    `nearby` adds to J_g these shares of the slopes of the clusters 1, 2, ... before and after it.
    """
    effect, slope = root.equation.effect, root.value_and_slope[1]
    size = np.sqrt(np.abs(np.diag(slope)))
    inverse = np.linalg.inv(slope / np.outer(size, size))
    result = sums @ (inverse / size).T
    slopes = _cluster_slopes(root, cluster, len(sums))
    for some, parts in _with_neighbours(slopes, nearby) if nearby else slopes:
        # The nudge turns an exactly singular matrix into a huge inverse, which names the terms.
        inflation = np.linalg.inv((1 + 1e-13) * np.eye(effect.size) - inverse @ (parts / np.outer(size, size)))
        growth = np.einsum("gjj->gj", inflation)
        if (alone := np.abs(growth.sum(axis=1)) > 1e7).any():
            g = int(np.argmax(alone))
            which = f"cluster {labels[some.start + g]}" if labels else "one cluster"
            terms = effect.named(np.abs(growth[g]) > np.abs(growth[g]).max() / 100)
            raise EstimationError(
                f"too few clusters for the variance of {listing(terms)}: all that is known of it comes from "
                f"{which}. Drop or share it in `effect ~`, or choose a finer cluster=."
            )
        if leave_out:
            result[some] = np.einsum("gjk,gk->gj", inflation, result[some])
    result /= size
    return np.asarray(result)


def _with_neighbours(slopes: Iterator[tuple[slice, Floats]], shares: Sequence[float]) -> Iterator[tuple[slice, Floats]]:
    own = np.concatenate([parts for _, parts in slopes])
    total = own.copy()
    for lag, share in enumerate(shares, 1):
        total[lag:] += share * own[:-lag]
        total[:-lag] += share * own[lag:]
    yield slice(0, len(own)), total


def _cluster_slopes(root: Evaluation, cluster: Ints, count: int) -> Iterator[tuple[slice, Floats]]:
    """J_g, for as many clusters at a time as fit in bounded memory."""
    eq, effect = root.equation, root.equation.effect
    at_once = max(_NUMBERS_AT_ONCE // effect.size**2, 1)
    active = [v[np.argsort(cluster[v], kind="stable")] if count > at_once else v for v in eq.active]
    edges = [np.searchsorted(cluster[v] // at_once, np.arange(count // at_once + 2)) for v in active]
    for number, some in enumerate(chunks(count, at_once)):
        parts = np.zeros((some.stop - some.start, effect.size, effect.size))
        for k, visits in enumerate(active):
            for piece in root.slopes(k, visits[edges[k][number] : edges[k][number + 1]]):
                groups = cluster[piece.visits] - some.start
                for b, c in product(range(len(eq.exposure)), repeat=2):
                    outer = np.einsum("ij,ik->ijk", piece.left[b], piece.right)
                    summed = summing(groups, len(parts), piece.weights[b, c]) @ outer.reshape(len(groups), -1)
                    effect.add(parts, k, b, c, summed.reshape(-1, *outer.shape[1:]))
        yield some, parts
