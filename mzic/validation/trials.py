"""One replicate: a study is drawn, and the model is fitted to it with each set of nuisances right or wrong."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Floats, Ints
from mzic.backends.cox import CoxFit
from mzic.backends.registry import DEFAULTS
from mzic.errors import DataError, EstimationError
from mzic.fit import Fit
from mzic.model import Model, fit_sharing
from mzic.options import Options
from mzic.results.effects import contrasts
from mzic.results.evidence import Evidence
from mzic.results.tables import quantile
from mzic.validation.laws import effect_spanned, spanned
from mzic.validation.sampling import Sample
from mzic.validation.stage import Stage

RIGHT, BOTH_WRONG = "all right", "both wrong"
SCENARIOS = {
    RIGHT: (),
    "outcome wrong": ("outcome",),
    "weights wrong": ("treat", "visit"),
    BOTH_WRONG: ("treat", "visit", "outcome"),
}
"""The formulas that each one cuts down to a constant."""

VIEWS = ("margins", "per_period")


@frozen(eq=False)
class Estimates:
    """The coefficients, and then their averages over the treated visits."""

    terms: tuple[str, ...]
    truth: Floats
    estimate: Floats
    std_error: Floats
    reach: float
    """Of a 95% interval, in standard errors."""


@frozen(eq=False)
class Trial:
    fits: Mapping[str, Estimates | str]
    """By scenario. A fit that failed leaves its message."""
    tracking: Mapping[str, float]
    """By role, the correlation of the learner's predictions with the true values."""
    visits: int
    capped: float


@frozen(eq=False)
class Experiment:
    stage: Stage
    model: Model
    options: Options
    view: str | None

    def wrong(self, scenario: str) -> list[str]:
        """The effect per period is made of the visit model's coefficients, so that model is never cut down."""
        return [role for role in SCENARIOS[scenario] if role != "visit" or self.view != "per_period"]

    def run(self, number: int) -> Trial:
        sample, options = self.stage.sample(number), evolve(self.options, seed=number)
        shared: dict[Hashable, Any] = {}
        fits: dict[str, Estimates | str] = {}
        tracking: dict[str, float] = {}
        for scenario in SCENARIOS:
            roles = self.wrong(scenario)
            model = self.model.update(*(f"{r} ~ 1" for r in roles), learners={r: DEFAULTS[r] for r in roles})
            try:
                fit = fit_sharing(model, sample.panel, options, shared)
                fits[scenario] = _estimates(fit if self.view is None else getattr(fit, self.view)(), sample)
            except (DataError, EstimationError) as error:
                fits[scenario] = str(error)
                continue
            if scenario == RIGHT:
                tracking = _tracking(fit._data("check()"), sample)
        return Trial(fits, tracking, len(sample.keys), sample.capped)


def _estimates(fit: Fit, sample: Sample) -> Estimates:
    record, categories = fit._record, len(fit._record.categories)
    index, averages = contrasts(record, [({}, fit._averages, None)], {})
    keys = [key if isinstance(key, tuple) else (key,) for key in index]
    if categories > 1:
        keys += [(*key[:-1], "all categories") for key in keys[::categories]]
        averages = np.vstack([averages, averages.reshape(-1, categories, len(record.names)).mean(axis=1)])
    weights = np.vstack([np.eye(len(record.names)), averages])
    return Estimates(
        (*record.names, *(f"average[{', '.join(key)}]" for key in keys)),
        weights @ _true_coefficients(fit, sample),
        weights @ record.estimates,
        np.sqrt(np.maximum(np.einsum("ij,ij->i", weights @ record.covariance, weights), 0)),
        quantile(0.05, record.freedom),
    )


def _true_coefficients(fit: Fit, sample: Sample) -> Floats:
    """In the fit's own columns, whose knots and levels come from the data."""
    record, evidence = fit._record, fit._data("check()")
    effect, parts = evidence.root.equation.effect, sample.at("effect", evidence.study.visits).swapaxes(0, 1)
    if parts.shape[2] != 2 * len(effect.places):
        raise EstimationError("a level of the treatment was never drawn. Merge rare levels.")
    buying, amount = (effect_spanned(effect, part) for part in np.split(parts, 2, axis=2))
    if record.view == "margins":
        return np.concatenate([buying, amount])
    if record.view == "per visit":
        return buying + amount
    cox = evidence.learned["visit"].fits[0]
    assert isinstance(cox, CoxFit)
    matrix, names = cox.risk_set.visits.matrix(), cox.risk_set.layout.names
    slopes = spanned(matrix - matrix.mean(axis=0), sample.at("visit", evidence.study.visits))
    places = [names.index(name.removeprefix("visit:")) for name in record.names[effect.size :]]
    return np.concatenate([buying + amount, slopes[places]])


def _tracking(evidence: Evidence, sample: Sample) -> dict[str, float]:
    """Roles whose true values do not vary are left out. Weights count within periods, as time may be absorbed."""
    visits, found = evidence.study.visits, {}
    for role, learned in evidence.learned.items():
        true, groups = sample.at(role, visits).T, 0 * visits.period
        if role == "visit":
            true, groups = -true[None], visits.period
        pairs = [(_centred(a, groups), _centred(b, groups)) for a, b in zip(true, learned.predictions, strict=True)]
        if correlations := [a @ b for a, b in pairs if a.any()]:
            found[role] = float(np.mean(correlations))
    return found


def _centred(values: Floats, groups: Ints) -> Floats:
    """Less each group's mean, and of length 1; or 0 if only rounding is left."""
    centred = values - (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]
    length = np.linalg.norm(centred)
    return np.asarray(centred / length if length > 1e-8 * np.linalg.norm(values) else 0 * centred)
