"""The true model for a user's study: the nuisances and the effect that were fitted to it."""

import numpy as np
from scipy.special import expit, logit

from mzic.arrays import Floats, Ints
from mzic.backends.cox import CoxFit
from mzic.backends.protocol import Fitted, Task
from mzic.backends.regression import Regression
from mzic.backends.two_part import TwoParts
from mzic.estimation.state import FitState
from mzic.validation.true_model import CERTAIN, Predictor, TrueModel, effect_predictor


def fitted(state: FitState) -> TrueModel:
    """From a doubly robust fit by the default learners, without folds. The whole effect is put on the amounts."""
    sample, root, shard = state.sample, state.root.parts.only, state.sample.shards.only
    (treat, (task,)), multiplies = state.nuisances["treat"].fits[0], root.moments.scale.logarithmic
    coefficients, offset = _linear(treat, task, task.kind)
    visit, baseline = _visit(state)
    outcome = _outcome(state)
    effect = effect_predictor(state.blip.layout, root.moments.blip, 0 * root.psi, root.psi, shard.visits)

    odds, level = np.moveaxis(outcome.at(shard.visits), 2, 0)
    noise, shock = np.empty((2, len(level)))
    for k, seen in enumerate(shard.outcomes != 0):
        blipped, chance = root.blipped(k), expit(odds[k])
        if multiplies:
            errors = (blipped / np.exp(level[k]))[seen]
            errors = errors / errors.mean() - 1
            variance = np.mean(errors**2)
        else:
            errors, seen = blipped - level[k], np.ones_like(seen)
            # The zeros bring some of the variance by themselves.
            variance = np.mean((errors**2 - level[k] ** 2 * (1 - chance) / chance) / chance)
        shared = _shared_variance(errors, shard.visits.cell[seen]) * sample.bound.regional
        shock[k], noise[k] = np.sqrt(shared), np.sqrt(max(variance - shared, np.mean(errors**2) / 100, 1e-12))
    return TrueModel(
        treat=Predictor.of([task.features.layout], [coefficients], offset[None], task.features.rows),
        dose_noise=float(np.std(task.response - treat.predict(task)[:, 0])),
        dose_centre=sample.treatment.mean,
        visit=visit,
        baseline=baseline,
        outcome=outcome,
        effect=effect,
        multiplies=multiplies,
        noise=noise,
        shock=shock,
        ceiling=3 * np.abs(shard.outcomes).max(axis=1),
    )


def _linear(fit: Fitted[Task], task: Task, kind: str) -> tuple[Floats, Floats]:
    """The coefficients, columns by outputs, and the offset, for uncentred columns and the response's own unit."""
    assert isinstance(fit, Regression)
    coefficients = fit.coefficients.reshape(task.outputs, -1).T * (fit.unit if kind == "number" else 1)
    return coefficients, (np.log(fit.unit) if kind == "amount" else 0) - task.features.design.centre @ coefficients


def _visit(state: FitState) -> tuple[Predictor | None, Floats]:
    visits, baseline = state.sample.visits.rows.only, np.full(state.sample.timeline.periods, -np.inf)
    if "visit" not in state.nuisances:
        return None, baseline
    cox, (task,) = state.nuisances["visit"].fits[0]
    assert isinstance(cox, CoxFit)
    predictor = Predictor.of([cox.calendar.layout], [cox.coefficients[:, None]], np.zeros((1, 1)), visits)
    with np.errstate(divide="ignore"):
        baseline[visits.period] = np.log(cox.chance(task.features)) - predictor.at(visits)[0, :, 0]
    return predictor, baseline


def _outcome(state: FitState) -> Predictor:
    layouts, coefficients, offsets = [], [], []
    for (fit, (task,)), outcome in zip(state.nuisances["outcome"].fits, state.sample.shards.only.outcomes, strict=True):
        slopes, level = _linear(fit.amount if isinstance(fit, TwoParts) else fit, task, task.kind)
        if isinstance(fit, TwoParts) and fit.positive is not None:
            chance_slopes, odds = _linear(fit.positive, task, "class")
        else:
            share = np.mean(outcome != 0, keepdims=True)
            chance_slopes, odds = 0 * slopes, np.clip(logit(share), -CERTAIN, CERTAIN)
            level = level - np.log(share) if isinstance(fit, TwoParts) else level
        layouts.append(task.features.layout)
        coefficients.append(np.hstack([chance_slopes, slopes]))
        offsets.append(np.r_[odds, level])
    return Predictor.of(layouts, coefficients, np.array(offsets), state.sample.visits.rows.only)


def _shared_variance(errors: Floats, cell: Ints) -> float:
    """The mean product of two different errors of one cell."""
    sizes = np.bincount(cell)
    products = (np.bincount(cell, errors) ** 2).sum() - errors @ errors
    return float(np.clip(products / max(sizes @ (sizes - 1), 1), 0, np.mean(errors**2)))
