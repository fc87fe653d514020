"""How much real comparison between the arms there is."""

from itertools import compress

import numpy as np
import pandas as pd

from mzic.diagnostics import treatment_history
from mzic.diagnostics.finding import Finding
from mzic.diagnostics.treatment_history import rows_name
from mzic.errors import listing
from mzic.estimation.state import FitState
from mzic.nuisances.propensity import Propensity

_RARE = 0.05
_FEW = 20


def arms(state: FitState) -> Finding:
    sample, propensity = state.sample, state.nuisances.get("treat")
    weights, residuals = sample.assignments[1], treatment_history.residuals(state)
    if sample.bound.kind.continuous:
        left = np.nan if residuals is None else float(residuals.var() / sample.assigned.var())
        table = pd.DataFrame({"rows": len(weights), "sd": sample.assigned.std(), "unexplained": left}, ["dose"])
        warning = f"Poor overlap: `treat ~` explains all but {left:.1%} of the dose's variance."
        return Finding([warning] * (left < _RARE), table)

    rows, warnings = {}, []
    for arm in range(len(sample.treatment.arms)):
        inside = sample.assigned == arm
        share = float(np.average(inside, weights=weights))
        name = f"treat = {sample.treatment.labels[arm]}"
        rows[name] = {"rows": int(inside.sum()), "share": share, "visits": int((sample.received == arm).sum())}
        if share < _RARE:
            warnings.append(
                f"Rare treatment: {name} in only {share:.1%} of {rows_name(sample)} ({int(inside.sum()):,}). The "
                "estimates rest on those few, and intervals may be too narrow. Try a milder threshold or fewer terms."
            )
        if isinstance(propensity, Propensity):
            chance = (propensity.expected[:, arm - 1] if arm else 1 - propensity.expected.sum(axis=1))[inside]
            certain = float(np.mean(chance > 0.99))
            rows[name] |= {"min": chance.min(), "median": np.median(chance), "max": chance.max(), "certain": certain}
            if arm and certain > 0.25:
                warnings.append(
                    f"Poor overlap: {certain:.0%} of the {rows_name(sample)} with {name} were all but certain to have "
                    "it. They have nothing to be compared with, so the effect there is extrapolated."
                )
    return Finding(warnings, pd.DataFrame.from_dict(rows, orient="index"))


def information(state: FitState) -> Finding:
    """A row's say in a term is (treat - pi)^2 times its visits' sum of w x^2. Kish's formula counts the says."""
    sample, moments = state.sample, state.root.moments
    blip, place = moments.blip, sample.assignments[2]
    effective, treated = np.zeros(blip.size), np.zeros(blip.size, dtype=int)
    done: dict[tuple[int, int, int], tuple[float, int]] = {}
    for (exposure, k, j), term in np.ndenumerate(blip.places):
        key = exposure, id(blip.columns[k]), j
        if key not in done:
            say = moments.weights * (moments.residual[exposure] * blip.columns[k][:, j]) ** 2
            by_row, exposed = (np.bincount(place, say), np.bincount(place, say * (moments.exposure[exposure] != 0)))
            done[key] = by_row.sum() ** 2 / (by_row @ by_row), int(np.count_nonzero(exposed))
        effective[term], treated[term] = done[key]
    table = pd.DataFrame({"treated": treated, "effective": effective}, pd.Index(blip.names, name="term"))
    thin = np.minimum(effective, treated) < _FEW
    warning = (
        f"Little information: in effect fewer than {_FEW} {rows_name(sample)} inform "
        f"{listing(compress(blip.names, thin))}. "
        "Intervals from so few are unreliable. Drop or share those terms."
    )
    return Finding([warning] * bool(thin.any()), table)
