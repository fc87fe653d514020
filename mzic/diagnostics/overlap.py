"""How much real comparison between the arms there is."""

import numpy as np
import pandas as pd

from mzic.backends.nuisances import Propensity
from mzic.diagnostics import assignments
from mzic.diagnostics.assignments import rows_name
from mzic.diagnostics.finding import Finding
from mzic.errors import listing
from mzic.results.evidence import Evidence

_RARE = 0.05
_FEW = 20


def arms(evidence: Evidence) -> Finding:
    study, propensity = evidence.study, evidence.learned.get("treat")
    weights, residuals = study.assignments[1], assignments.residuals(evidence)
    if study.bound.kind == "dose":
        left = np.nan if residuals is None else float(residuals.var() / study.assigned.var())
        table = pd.DataFrame({"rows": len(weights), "sd": study.assigned.std(), "unexplained": left}, ["dose"])
        warning = f"Poor overlap: `treat ~` explains all but {left:.1%} of the dose's variance."
        return Finding([warning] * (left < _RARE), table)

    rows, warnings = {}, []
    for arm in range(len(study.arms)):
        inside = study.assigned == arm
        share = float(np.average(inside, weights=weights))
        name = f"treat = {study.arm_name(arm)}"
        rows[name] = {
            "rows": int(inside.sum()),
            "share": share,
            "visits": int((study.treatment == arm).sum()),
        }
        if share < _RARE:
            warnings.append(
                f"Rare treatment: {name} in only {share:.1%} of {rows_name(study)} ({int(inside.sum()):,}). The "
                "estimates rest on those few, and intervals may be too narrow. Try a milder threshold or fewer terms."
            )
        if isinstance(propensity, Propensity):
            chance = (propensity.assigned[:, arm - 1] if arm else 1 - propensity.assigned.sum(axis=1))[inside]
            certain = float(np.mean(chance > 0.99))
            rows[name] |= {
                "min": chance.min(),
                "median": np.median(chance),
                "max": chance.max(),
                "certain": certain,
            }
            if arm and certain > 0.25:
                warnings.append(
                    f"Poor overlap: {certain:.0%} of the {rows_name(study)} with {name} were all but certain to have "
                    "it. They have nothing to be compared with, so the effect there is extrapolated."
                )
    return Finding(warnings, pd.DataFrame.from_dict(rows, orient="index"))


def information(evidence: Evidence) -> Finding:
    """A row's say in a term is (treat - pi)^2 times its visits' sum of w x^2. Kish's formula counts the says."""
    study, equation = evidence.study, evidence.root.equation
    effect, place = equation.effect, study.assignments[2]
    effective, treated = np.zeros(effect.size), np.zeros(effect.size, dtype=int)
    done: dict[tuple[int, int, int], tuple[float, int]] = {}
    for (block, k, j), term in np.ndenumerate(effect.places):
        key = block, id(effect.columns[k]), j
        if key not in done:
            say = equation.weights * (equation.residual[block] * effect.columns[k][:, j]) ** 2
            by_row, exposed = (
                np.bincount(place, say),
                np.bincount(place, say * (equation.exposure[block] != 0)),
            )
            done[key] = by_row.sum() ** 2 / (by_row @ by_row), int(np.count_nonzero(exposed))
        effective[term], treated[term] = done[key]
    table = pd.DataFrame({"treated": treated, "effective": effective}, pd.Index(effect.names, name="term"))
    thin = np.minimum(effective, treated) < _FEW
    warning = (
        f"Little information: in effect fewer than {_FEW} {rows_name(study)} inform {listing(effect.named(thin))}. "
        "Intervals from so few are unreliable. Drop or share those terms."
    )
    return Finding([warning] * bool(thin.any()), table)
