"""Each nuisance's loss on clusters that it did not learn from. Lower is better."""

import numpy as np
from attrs import evolve
from scipy.special import xlogy

from mzic.arrays import Floats
from mzic.backends import nuisances
from mzic.backends.nuisances import Learned


def held_out_loss(learned: Learned, outcomes: Floats, *, amounts: bool) -> float:
    """All learners of a study get the same folds. `outcomes` are H, by category and visit.

    treat: the log loss, or a dose's squared error. visit: minus the partial log likelihood per visit.
    outcome: the Poisson deviance over the category's mean, or the squared error, averaged over categories.
    """
    study = learned.plan.study
    plan = evolve(learned.plan, folds=min(nuisances.DEFAULT_FOLDS, learned.plan.clusters.count), seed=0)
    weights, dose = study.weights(study.visits), study.bound.kind == "dose"
    if plan.role == "visit":
        return float(np.average(nuisances.learn_visits(plan).fits[0].surprise(), weights=weights))
    if plan.role == "treat":
        predicted = nuisances.learn_propensity(plan).assigned
        if dose:
            losses = (study.assigned - predicted[:, 0]) ** 2
        else:
            chances = np.column_stack([1 - predicted.sum(axis=1), predicted])
            losses = -np.log(np.maximum(chances[np.arange(len(chances)), study.assigned.astype(int)], 1e-12))
        return float(np.average(losses, weights=study.assignments[1]))

    reference = (study.treatment == 0) | dose
    plan = evolve(plan, study=evolve(study, outcomes=outcomes))
    fitted = nuisances.learn_baseline(plan, reference, "amount" if amounts else "number", lambda: None)
    seen, predicted = outcomes[:, reference], fitted.predictions[:, reference]
    losses = (seen - predicted) ** 2
    if amounts:
        means = seen.mean(axis=1, keepdims=True)
        predicted = np.maximum(predicted, 1e-6 * means)
        losses = 2 * (xlogy(seen, seen / predicted) - seen + predicted) / means
    return float(np.average(losses.mean(axis=0), weights=weights[reference]))
