"""Finds the predictions that the training rows cannot determine, such as those for a level that none of them has."""

import numpy as np

from mzic.arrays import Bools, Floats, independent, solve_scaled
from mzic.backends.protocol import Features, Inestimable


def identified(information: Floats, centre: Floats, penalised: Bools) -> Bools:
    """The columns to keep. A penalty identifies its columns, whatever the data."""
    plain = np.flatnonzero(~penalised)
    gram = information[np.ix_(plain, plain)]
    # Centring leaves rounding noise in a constant column: measure that against the column's old size.
    sizes = np.diag(gram) + 1e-10 * information[0, 0] * centre[plain] ** 2
    free = penalised.copy()
    free[plain] = independent(gram, sizes)
    return free


def inestimable(features: Features, train: Bools) -> list[Inestimable]:
    """A column may repeat others in the training rows. That is harmless only where it repeats them in the same way."""
    design, penalised = features.design, features.layout.penalties.sum(axis=0) > 0
    gram = design.gram(train.astype(float))
    dropped = ~identified(gram, design.centre, penalised)
    if train.all() or not dropped.any():
        return []
    kept = ~dropped & ~penalised
    sizes = np.sqrt(np.diag(design.gram(np.full(len(train), 1 / len(train)))) + 1e-10 * design.centre**2)
    null = np.eye(design.width)[:, dropped]
    null[kept] = -solve_scaled(gram[np.ix_(kept, kept)], gram[np.ix_(kept, dropped)])
    # One irregular mix of the null vectors shows every row that any of them would.
    mix = (2 + np.cos(np.arange(dropped.sum()))) / np.where(sizes > 0, sizes, 1)[dropped]
    rows = (np.abs(design.times(null @ mix)) > 1e-4) & ~train
    return [Inestimable(rows, train, dropped)] * bool(rows.any())


def unseen_levels(features: Features, train: Bools) -> list[Inestimable]:
    """For a learner that takes variables and not columns: the rows with a level that no training row has."""
    rows = np.zeros(len(train), dtype=bool)
    for factor in features.layout.factors:
        if factor.levels is not None:
            values = features.read(factor.variables[0], factor.name)
            rows |= ~np.isin(values, values[train])
    return [Inestimable(rows, train, np.zeros(features.layout.width, dtype=bool))] * bool(rows.any())
