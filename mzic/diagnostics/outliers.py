"""Whether one visit or one cluster decides an estimate."""

import numpy as np
import pandas as pd
from scipy import special

from mzic.arrays import Floats, Ints, solve_scaled
from mzic.diagnostics.finding import Finding
from mzic.errors import listing
from mzic.estimation.state import FitState

_DECIDES = 0.9
"""Such a share of the variance is a move of three of the standard errors that the rest of the data give. Skewed
amounts often give one visit over half, and the intervals allow for that."""
_MOST_WARNINGS = 3


def influence(state: FitState) -> Finding:
    sample, blip, clusters = state.sample, state.root.moments.blip, state.clusters
    variance = state.options.variance
    squares = state.solution.influence(clusters, variance) ** 2
    if np.isnan(squares).any():
        return Finding([])
    labels = (clusters.without_gaps() if variance.ordered else clusters).labels
    total = np.maximum(squares.sum(axis=0), 1e-300)
    moved, visit = _largest_visits(state)
    table = pd.DataFrame(
        {
            "cluster_share": squares.max(axis=0) / total,
            "cluster": [labels[g] for g in squares.argmax(axis=0)],
            "visit_share": np.minimum(moved**2 / total, 1),
            "visit": [sample.visits.describe(int(each)) for each in visit],
        },
        pd.Index(blip.names, name="term"),
    )
    # With few clusters one often has most of the variance by chance; this is what chance gives once in 100 fits.
    usual = max(special.betaincinv(0.5, (clusters.count - 1) / 2, 1 - 0.01 / clusters.count / blip.size), _DECIDES)
    # Warnings are saved and handed on, so they say when and where, but never who.
    regional = clusters.by_cell and len(sample.data.regions) < len(sample.data.subjects)
    culprits: dict[tuple[str, int], list[str]] = {}
    for j in np.flatnonzero(table["cluster_share"] > usual).tolist():
        if table["visit_share"].iloc[j] > 0.5:
            culprit = f"visit, at time {sample.visits.when(int(visit[j]))},", int(visit[j])
        else:
            where = f", {clusters.name} {table['cluster'].iloc[j]}," * regional
            culprit = f"cluster{where}", int(squares[:, j].argmax())
        culprits.setdefault(culprit, []).append(blip.names[j])
    warnings = [
        f"One {what} drives {listing(terms)}: it makes up nearly all of the variance. Check it for errors; "
        'fit.diagnostics().tables["influence"] names it.'
        for (what, _), terms in culprits.items()
    ]
    return Finding(list(dict.fromkeys(warnings))[:_MOST_WARNINGS], table)


def _largest_visits(state: FitState) -> tuple[Floats, Ints]:
    """For each term, the most that leaving out one outcome of one visit would move it, and that visit."""
    root, moments, blip = state.root, state.root.moments, state.root.moments.blip
    inverse = solve_scaled(root.jacobian, np.eye(blip.size))
    largest, where, terms = (np.zeros(blip.size), np.zeros(blip.size, dtype=np.int64), np.arange(blip.size))
    for k, columns in enumerate(blip.columns):
        error, slope, places = (root.error(k), moments.scale.derivative(root.blipped(k)), blip.places[:, k].ravel())
        # Only the visits with the largest terms in the equation or in J can be the answer.
        size = np.abs(moments.instrument).sum(axis=0) * (np.abs(error) + slope * moments.exposure.any(axis=0))
        size *= np.abs(columns) @ np.abs(inverse[places, places].reshape(len(moments.exposure), -1)).max(axis=0) ** 0.5
        visits = np.argpartition(size, -min(len(size), 2_000))[-2_000:]
        outer = (
            each[:, visits].T[:, :, None] * columns[visits, None] for each in (moments.instrument, moments.exposure)
        )
        left, right = (each.reshape(len(visits), -1) for each in outer)
        direction = left @ inverse[:, places].T
        leverage = np.einsum("ij,ij->i", direction[:, places], right) * slope[visits]
        moved = np.abs(direction * (error[visits] / np.maximum(1 - leverage, 1e-6))[:, None])
        best = moved.argmax(axis=0)
        better = moved[best, terms] > largest
        largest[better], where[better] = moved[best, terms][better], visits[best[better]]
    return largest, where
