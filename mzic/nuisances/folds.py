"""Deals clusters out to the folds of cross-fitting."""

import numpy as np

from mzic.arrays import Ints
from mzic.engine.clusters import Clusters, Places
from mzic.errors import EstimationError
from mzic.sample.clustering import clusters_of
from mzic.sample.sample import Sample


def deal_folds(sample: Sample, clusters: Clusters, rows: Places, count: int, seed: int) -> tuple[Clusters, Ints]:
    """Clusters that hold the rows, and each one's fold: ranked by treatment, and each run of `count` dealt at random.

    A regional propensity's rows have no subject, so with clusters of subjects its folds use the default clusters.
    """
    clusters = clusters if clusters.holds(rows) else clusters_of(sample, None)
    rows, treated = sample.assignments[0], sample.assigned
    if not clusters.holds(rows):
        rows, treated = sample.visits, sample.received
    if count > clusters.count:
        raise EstimationError(
            f"{count} folds need {count} clusters, but {clusters.name} has {clusters.count}. Lower folds=."
        )
    groups, random = clusters.of(rows), np.random.default_rng(seed)
    sizes = np.bincount(groups, minlength=len(clusters))
    share = np.where(sizes > 0, np.bincount(groups, treated, len(clusters)) / np.maximum(sizes, 1), np.inf)
    order = np.lexsort((random.random(len(share)), share, ~clusters.occupied))
    hands = random.permuted(np.tile(np.arange(count), (len(order) // count + 1, 1)), axis=1)
    fold = np.empty(len(order), dtype=np.int64)
    fold[order] = hands.ravel()[: len(order)]
    for each in range(count):
        kept = sample.received[fold[clusters.of(sample.visits)] != each]
        if len(np.unique(kept)) < max(len(sample.treatment.arms), 2):
            raise EstimationError(
                f"without fold {each + 1} of {count}, the visits left to learn from lack an arm of the treatment: "
                f"it lies in too few clusters of {clusters.name}. Choose a finer cluster=, or set folds=1."
            )
    return clusters, fold
