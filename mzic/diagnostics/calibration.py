"""Whether each nuisance predicts what was seen, from its lowest predictions to its highest."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from mzic.arrays import Floats, Ints
from mzic.diagnostics import treatment_history
from mzic.diagnostics.adjustment import bearing
from mzic.diagnostics.finding import Finding
from mzic.diagnostics.targets import Targets
from mzic.errors import listing
from mzic.estimation.state import FitState
from mzic.nuisances.intensity import Intensity
from mzic.nuisances.propensity import Propensity
from mzic.sample.inputs import Inputs

_BINS = 5
_SAMPLE = 200_000
_CHANCE = 5e-5
_REACH = -special.ndtri(_CHANCE)

_Bins = tuple[Floats, Floats, Floats]
"""By bin: the observed total, the predicted total, and the largest gap that chance would leave."""


def nuisances(state: FitState, targets: Targets) -> Finding:
    rows, faults = {}, {}
    for name, at_visits, (observed, predicted, by_chance) in _all_bins(state):
        usable = predicted > 1e-6 * np.abs(predicted).sum()
        rows[name] = np.where(usable, observed / np.where(usable, predicted, 1), np.nan)
        if (np.abs(observed - predicted) > np.maximum(0.15 * np.abs(predicted), by_chance))[usable].any():
            faults[name] = (np.searchsorted(_edges(at_visits), at_visits)[:, None] == np.arange(1, _BINS)).astype(float)
    off = bearing(state, targets, faults)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["lowest", "2nd", "3rd", "4th", "highest"])
    warning = (
        f"Poor calibration: for {listing(off)}, some fifth of the predictions is more than 15% from what was seen, "
        "and the estimate may be biased. Add smooths or interactions to that formula, or try another learner."
    )
    return Finding([warning] * bool(off), table)


def _all_bins(state: FitState) -> Iterator[tuple[str, Floats, _Bins]]:
    """For each prediction: its name, its values at the visits, and its bins."""
    sample, learned, clusters = state.sample, state.nuisances, state.clusters
    if isinstance(propensity := learned.get("treat"), Propensity):
        (rows, weights, _), residuals = sample.assignments, treatment_history.residuals(state)
        assert residuals is not None
        groups = clusters.of(rows) if clusters.holds(rows) else rows.period
        for exposure, predicted in enumerate(propensity.expected.T):
            name = "treat" + "".join(f"[{level}]" for level in sample.treatment.keys[exposure].values())
            yield name, propensity.predictions[exposure], _binned(residuals[:, exposure], predicted, weights, groups)
    if isinstance(visits := learned.get("visit"), Intensity):
        yield "visit", visits.predictions[0], _visit_bins(visits)
    if "outcome" in learned:
        fitted = sample.reference
        weights, groups = sample.weights(sample.visits)[fitted], clusters.of(sample.visits)[fitted]
        for k, name in enumerate(sample.data.categories):
            predicted = learned["outcome"].predictions[k][fitted]
            bins = _binned(state.root.error(k)[fitted], predicted, weights, groups)
            yield f"outcome[{name}]", learned["outcome"].predictions[k], bins


def _edges(predicted: Floats) -> Floats:
    return np.asarray(np.quantile(predicted[:: len(predicted) // _SAMPLE + 1], np.arange(1, _BINS) / _BINS))


def _totals(bins: Ints, values: Floats) -> Floats:
    return np.bincount(bins, values, _BINS).astype(float)


def _binned(residuals: Floats, predicted: Floats, weights: Floats, groups: Ints) -> _Bins:
    """Where values can be negative, ratios are of the distance above the lowest one seen."""
    bins = np.searchsorted(_edges(predicted), predicted)
    expected, gaps = (
        np.bincount(groups * _BINS + bins, weights * each, (groups.max() + 1) * _BINS).reshape(-1, _BINS)
        for each in (predicted - min((predicted + residuals).min(), 0), residuals)
    )
    total, gap = expected.sum(axis=0), gaps.sum(axis=0)
    df = np.maximum(np.count_nonzero(expected, axis=0) - 1, 1)
    clustered = np.linalg.norm(gaps - expected * gap / np.where(total, total, 1), axis=0)
    # A bin with no event has tiny residuals; the spread that its predictions imply keeps it from looking precise.
    implied = np.sqrt(np.abs(total) * (weights @ residuals**2) / max(total.sum(), 1e-300) * weights.mean())
    return total + gap, total, np.maximum(-special.stdtrit(df, _CHANCE) * clustered, _REACH * implied)


def _visit_bins(visits: Intensity) -> _Bins:
    """Expected visits come from a fixed random sample of the subject-periods, if there are many."""
    sample, inputs, fit = visits.task.sample, visits.risk.visits, visits.fits[0][0]
    size = sample.spells.size
    places = np.arange(size) if size <= _SAMPLE else np.sort(np.random.default_rng(0).integers(size, size=_SAMPLE))
    rows = sample.spells.at(places)
    rows = rows[sample.at_risk[rows.cell] > 0]
    chance, weights = fit.chance(Inputs(inputs.layout, rows)), sample.weights(sample.visits)
    edges = _edges(chance) * (1 + 1e-9)
    expected = _totals(np.searchsorted(edges, chance), chance * sample.weights(rows)) * size / len(places)
    observed = _totals(np.searchsorted(edges, fit.chance(inputs)), weights)
    return observed, expected, _REACH * np.sqrt(expected * (weights @ weights) / weights.sum())
