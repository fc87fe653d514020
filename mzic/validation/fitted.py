"""Laws for a user's study: the nuisances and the effect that were fitted to it."""

import numpy as np
from scipy.special import expit, logit

from mzic.arrays import Floats, Ints
from mzic.backends.cox import CoxFit
from mzic.backends.protocol import Fitted
from mzic.backends.regression import Regression
from mzic.backends.two_part import TwoParts
from mzic.results.evidence import Evidence
from mzic.validation.laws import CERTAIN, Laws, Predictor, effect_predictor


def fitted(evidence: Evidence) -> Laws:
    """From a doubly robust fit by the default learners, without folds. The whole effect is put on the amounts."""
    study, root = evidence.study, evidence.root
    treat, multiplies = _regression(evidence.learned["treat"].fits[0]), root.equation.scale.multiplies
    coefficients, offset = _linear(treat)
    visit, baseline = _visit(evidence)
    outcome = _outcome(evidence)
    effect = effect_predictor(evidence.layout, root.equation.effect, 0 * root.psi, root.psi, study.visits)

    odds, level = np.moveaxis(outcome.at(study.visits), 2, 0)
    noise, shock = np.empty((2, len(level)))
    for k, seen in enumerate(study.outcomes != 0):
        removed, chance = root.removed(k), expit(odds[k])
        if multiplies:
            errors = (removed / np.exp(level[k]))[seen]
            errors = errors / errors.mean() - 1
            variance = np.mean(errors**2)
        else:
            errors, seen = removed - level[k], np.ones_like(seen)
            # The zeros bring some of the variance by themselves.
            variance = np.mean((errors**2 - level[k] ** 2 * (1 - chance) / chance) / chance)
        shared = _shared_variance(errors, study.visits.cell[seen]) * study.bound.regional
        shock[k], noise[k] = np.sqrt(shared), np.sqrt(max(variance - shared, np.mean(errors**2) / 100, 1e-12))
    return Laws(
        treat=Predictor.of([treat.task.inputs.layout], [coefficients], offset[None], treat.task.inputs.rows),
        dose_noise=float(np.std(study.assigned - treat.predict()[:, 0])),
        dose_centre=float(np.average(study.treatment, weights=study.weights(study.visits))),
        visit=visit,
        baseline=baseline,
        outcome=outcome,
        effect=effect,
        multiplies=multiplies,
        noise=noise,
        shock=shock,
        ceiling=3 * np.abs(study.outcomes).max(axis=1),
    )


def _regression(fit: Fitted) -> Regression:
    assert isinstance(fit, Regression)
    return fit


def _linear(fit: Regression) -> tuple[Floats, Floats]:
    """The coefficients, columns by outputs, and the offset, for uncentred columns and the response's own unit."""
    coefficients = fit.coefficients.reshape(fit.task.outputs, -1).T * (fit.unit if fit.task.kind == "number" else 1)
    return coefficients, (np.log(fit.unit) if fit.task.kind == "amount" else 0) - fit.design.centre @ coefficients


def _visit(evidence: Evidence) -> tuple[Predictor | None, Floats]:
    visits, baseline = evidence.study.visits, np.full(evidence.study.timeline.periods, -np.inf)
    if "visit" not in evidence.learned:
        return None, baseline
    cox = evidence.learned["visit"].fits[0]
    assert isinstance(cox, CoxFit)
    predictor = Predictor.of([cox.risk_set.layout], [cox.coefficients[:, None]], np.zeros((1, 1)), visits)
    with np.errstate(divide="ignore"):
        baseline[visits.period] = np.log(cox.chance(cox.risk_set.visits)) - predictor.at(visits)[0, :, 0]
    return predictor, baseline


def _outcome(evidence: Evidence) -> Predictor:
    layouts, coefficients, offsets = [], [], []
    for fit, outcome in zip(evidence.learned["outcome"].fits, evidence.study.outcomes, strict=True):
        amount = _regression(fit.amount if isinstance(fit, TwoParts) else fit)
        slopes, level = _linear(amount)
        if isinstance(fit, TwoParts) and fit.positive is not None:
            chance_slopes, odds = _linear(_regression(fit.positive))
        else:
            share = np.mean(outcome != 0, keepdims=True)
            chance_slopes, odds = 0 * slopes, np.clip(logit(share), -CERTAIN, CERTAIN)
            level = level - np.log(share) if isinstance(fit, TwoParts) else level
        layouts.append(amount.task.inputs.layout)
        coefficients.append(np.hstack([chance_slopes, slopes]))
        offsets.append(np.r_[odds, level])
    return Predictor.of(layouts, coefficients, np.array(offsets), evidence.study.visits)


def _shared_variance(errors: Floats, cell: Ints) -> float:
    """The mean product of two different errors of one cell."""
    sizes = np.bincount(cell)
    products = (np.bincount(cell, errors) ** 2).sum() - errors @ errors
    return float(np.clip(products / max(sizes @ (sizes - 1), 1), 0, np.mean(errors**2)))
