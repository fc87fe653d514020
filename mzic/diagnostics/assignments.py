"""How the treatment was dealt out over time: what the other checks need to know of it."""

from contextlib import suppress

import numpy as np
import pandas as pd

from mzic.arrays import Bools, Floats, Ints
from mzic.backends.nuisances import Propensity
from mzic.errors import MzicError
from mzic.results.evidence import Evidence
from mzic.sample.sample import Study


def unit_name(study: Study) -> str:
    return "region" if study.bound.regional else "subject"


def rows_name(study: Study) -> str:
    return f"{unit_name(study)}-periods"


def units(study: Study) -> Ints:
    """The region or subject of each assignment."""
    rows = study.assignments[0]
    return rows.region if rows.subjects is None else rows.subject


def following(study: Study) -> Bools:
    """For each assignment but the last, whether the next is the same unit's in the next period."""
    return np.asarray((np.diff(units(study)) == 0) & (np.diff(study.assignments[0].period) == 1))


def switches(study: Study) -> Bools:
    return np.asarray(following(study) & (np.diff(study.assigned) != 0))


def switches_back(study: Study) -> bool:
    """False for a rollout, in which the treatment never falls."""
    return bool(((np.diff(units(study)) == 0) & (np.diff(study.assigned) < 0)).any())


def residuals(evidence: Evidence) -> Floats | None:
    """treat - pi at the rows where treatment is assigned, by block."""
    propensity = evidence.learned.get("treat")
    return observed(evidence.study) - propensity.assigned if isinstance(propensity, Propensity) else None


def observed(study: Study) -> Floats:
    assigned = study.assigned[:, None]
    return assigned if study.bound.kind == "dose" else (assigned == np.arange(1, len(study.arms))).astype(float)


def serial_products(evidence: Evidence, pairs: Bools) -> tuple[Floats, float]:
    """The products of consecutive residuals, and their correlation. Without a propensity, of the treatment itself."""
    values = residuals(evidence)
    if values is None:
        values = observed(evidence.study) - observed(evidence.study).mean(axis=0)
    first, second = values[:-1][pairs], values[1:][pairs]
    products = (first * second).sum(axis=1)
    return products, float(products.sum() / (np.sqrt((first**2).sum() * (second**2).sum()) or 1))


def serial_correlation(evidence: Evidence) -> float:
    return serial_products(evidence, following(evidence.study))[1]


def holding_column(study: Study) -> str | None:
    """The calendar column of time alone, such as the week, with the longest runs in which treatment never changes."""
    found, switched = {}, switches(study)
    rows, periods = study.assignments[0], study.timeline.periods
    for name in study.data.calendar.names:
        with suppress(MzicError):
            values = pd.factorize(study.data.calendar.values(name))[0]
            by_period = values.reshape(-1, periods).max(axis=0)
            changes = np.diff(values[rows.cell]) != 0
            runs = 1 + np.count_nonzero(np.diff(by_period))
            in_runs = (values[rows.cell] == by_period[rows.period]).all() and runs == len(set(by_period))
            if in_runs and 3 <= runs < periods and not (switched & ~changes).any():
                found[name] = runs
    return min(found, key=found.__getitem__, default=None)
