"""One replicate: a study is drawn, and the model is fitted to it with each set of nuisances right or wrong."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen

from mzic.analysis import Analysis
from mzic.arrays import Floats, Ints, errors_of
from mzic.backends.registry import DEFAULTS
from mzic.errors import DataError, EstimationError
from mzic.estimation.options import Options
from mzic.estimation.sharing import SharedSteps
from mzic.estimation.state import FitState
from mzic.model import Model, question_of
from mzic.results.effects import contrasts
from mzic.results.tables import quantile
from mzic.validation.sampling import DrawnStudy
from mzic.validation.simulator import Simulator
from mzic.validation.true_model import blip_spanned, spanned

RIGHT, BOTH_WRONG = "all right", "both wrong"
SCENARIOS = {
    RIGHT: (),
    "outcome wrong": ("outcome",),
    "weights wrong": ("treat", "visit"),
    BOTH_WRONG: ("treat", "visit", "outcome"),
}
"""The formulas that each one cuts down to a constant."""


@frozen(eq=False)
class ScoredFit:
    """The coefficients, and then their averages over the treated visits."""

    terms: tuple[str, ...]
    truth: Floats
    estimate: Floats
    std_error: Floats
    reach: float
    """Of a 95% interval, in standard errors."""


@frozen(eq=False)
class Trial:
    """The results of one simulated study."""

    fits: Mapping[str, ScoredFit | str]
    """By scenario. A fit that failed leaves its message."""
    tracking: Mapping[str, float]
    """By role, the correlation of the learner's predictions with the true values."""
    visits: int
    capped: float


@frozen(eq=False)
class Experiment:
    """A model and a simulator. Each run draws a study and fits it in every scenario."""

    simulator: Simulator
    model: Model
    options: Options
    view: str | None

    def wrong(self, scenario: str) -> list[str]:
        """The effect per period is made of the visit model's coefficients, so that model is never cut down."""
        return [role for role in SCENARIOS[scenario] if role != "visit" or self.view != "per_period"]

    def run(self, number: int) -> Trial:
        drawn, options = self.simulator.draw(number), evolve(self.options, seed=number)
        shared = SharedSteps(in_one_shard=True)
        fits: dict[str, ScoredFit | str] = {}
        tracking: dict[str, float] = {}
        for scenario in SCENARIOS:
            roles = self.wrong(scenario)
            model = self.model.update(*(f"{r} ~ 1" for r in roles), learners={r: DEFAULTS[r] for r in roles})
            try:
                fit = Analysis.of(question_of(model), drawn.data, options, shared)
                fits[scenario] = _estimates(fit if self.view is None else fit.view(self.view), drawn)
            except (DataError, EstimationError) as error:
                fits[scenario] = str(error)
                continue
            if scenario == RIGHT:
                tracking = _tracking(fit.state("check()"), drawn)
        return Trial(fits, tracking, len(drawn.keys), drawn.capped)


def _estimates(fit: Analysis, drawn: DrawnStudy) -> ScoredFit:
    estimates, categories = fit.estimates, len(fit.estimates.categories)
    index, averages = contrasts(estimates, {}, [])
    keys = [key if isinstance(key, tuple) else (key,) for key in index]
    if categories > 1:
        keys += [(*key[:-1], "all categories") for key in keys[::categories]]
        averages = np.vstack([averages, averages.reshape(-1, categories, len(estimates.names)).mean(axis=1)])
    weights = np.vstack([np.eye(len(estimates.names)), averages])
    return ScoredFit(
        (*estimates.names, *(f"average[{', '.join(key)}]" for key in keys)),
        weights @ _true_coefficients(fit, drawn),
        weights @ estimates.psi,
        errors_of(weights, estimates.covariance),
        float(quantile(0.05, estimates.df)),
    )


def _true_coefficients(fit: Analysis, drawn: DrawnStudy) -> Floats:
    """In the fit's own columns, whose knots and levels come from the data."""
    estimates, state = fit.estimates, fit.state("check()")
    effect, parts = state.blip.parts.only.blip, drawn.at("effect", state.sample.visits.rows.only).swapaxes(0, 1)
    if parts.shape[2] != 2 * len(effect.places):
        raise EstimationError("a level of the treatment was never drawn. Merge rare levels.")
    buying, amount = (blip_spanned(effect, part) for part in np.split(parts, 2, axis=2))
    if estimates.view == "margins":
        return np.concatenate([buying, amount])
    if estimates.view == "per visit":
        return buying + amount
    features = state.nuisances["visit"].fits[0][1].only.features
    matrix, names = features.matrix(), features.layout.names
    slopes = spanned(matrix - matrix.mean(axis=0), drawn.at("visit", state.sample.visits.rows.only))
    places = [names.index(name.removeprefix("visit:")) for name in estimates.names[effect.size :]]
    return np.concatenate([buying + amount, slopes[places]])


def _tracking(state: FitState, drawn: DrawnStudy) -> dict[str, float]:
    """Roles whose true values do not vary are left out. Weights count within periods, as time may be absorbed."""
    visits, found = state.sample.visits.rows.only, {}
    for role, learned in state.nuisances.items():
        true, groups = drawn.at(role, visits).T, 0 * visits.period
        if role == "visit":
            true, groups = -true[None], visits.period
        pairs = [
            (_centred(a, groups), _centred(b, groups)) for a, b in zip(true, learned.predictions.only, strict=True)
        ]
        if correlations := [a @ b for a, b in pairs if a.any()]:
            found[role] = float(np.mean(correlations))
    return found


def _centred(values: Floats, groups: Ints) -> Floats:
    """Less each group's mean, and of length 1; or 0 if only rounding is left."""
    centred = values - (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]
    length = np.linalg.norm(centred)
    return np.asarray(centred / length if length > 1e-8 * np.linalg.norm(values) else 0 * centred)
