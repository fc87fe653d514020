"""How the treatment was dealt out over time: what the other checks need to know of it."""

from contextlib import suppress

import numpy as np
import pandas as pd

from mzic.arrays import Bools, Floats, Ints
from mzic.errors import MzicError
from mzic.estimation.state import FitState
from mzic.nuisances.propensity import Propensity
from mzic.sample.sample import Sample


def unit_name(sample: Sample) -> str:
    return "region" if sample.bound.regional else "subject"


def rows_name(sample: Sample) -> str:
    return f"{unit_name(sample)}-periods"


def units(sample: Sample) -> Ints:
    """The region or subject of each assignment."""
    rows = sample.assignments[0]
    return rows.region if rows.subjects is None else rows.subject


def following(sample: Sample) -> Bools:
    """For each assignment but the last, whether the next is the same unit's in the next period."""
    return np.asarray((np.diff(units(sample)) == 0) & (np.diff(sample.assignments[0].period) == 1))


def switches(sample: Sample) -> Bools:
    return np.asarray(following(sample) & (np.diff(sample.assigned) != 0))


def switches_back(sample: Sample) -> bool:
    """False for a rollout, in which the treatment never falls."""
    return bool(((np.diff(units(sample)) == 0) & (np.diff(sample.assigned) < 0)).any())


def residuals(state: FitState) -> Floats | None:
    """treat - pi at the rows where treatment is assigned, by exposure."""
    propensity = state.nuisances.get("treat")
    return state.sample.observed.T - propensity.expected if isinstance(propensity, Propensity) else None


def serial_products(state: FitState, pairs: Bools) -> tuple[Floats, float]:
    """The products of consecutive residuals, and their correlation. Without a propensity, of the treatment itself."""
    values = residuals(state)
    if values is None:
        values = state.sample.observed.T - state.sample.observed.mean(axis=1)
    first, second = values[:-1][pairs], values[1:][pairs]
    products = (first * second).sum(axis=1)
    return products, float(products.sum() / (np.sqrt((first**2).sum() * (second**2).sum()) or 1))


def holding_column(sample: Sample) -> str | None:
    """The calendar column of time alone, such as the week, with the longest runs in which treatment never changes."""
    found, switched = {}, switches(sample)
    rows, periods = sample.assignments[0], sample.timeline.periods
    for name in sample.data.calendar.names:
        with suppress(MzicError):
            values = pd.factorize(sample.data.calendar.values(name))[0]
            by_period = values.reshape(-1, periods).max(axis=0)
            changes = np.diff(values[rows.cell]) != 0
            runs = 1 + np.count_nonzero(np.diff(by_period))
            in_runs = (values[rows.cell] == by_period[rows.period]).all() and runs == len(set(by_period))
            if in_runs and 3 <= runs < periods and not (switched & ~changes).any():
                found[name] = runs
    return min(found, key=found.__getitem__, default=None)
