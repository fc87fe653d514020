"""What the weights cost, and what they achieve."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mzic.arrays import Floats
from mzic.diagnostics.adjustment import bearing
from mzic.diagnostics.finding import Finding
from mzic.diagnostics.targets import Targets
from mzic.errors import listing
from mzic.estimation.state import FitState
from mzic.formula.factors import label


def weights(state: FitState) -> Finding:
    values = state.root.moments.weights[state.root.moments.weights > 0]
    values = values / values.mean()
    effective = len(values) ** 2 / (values @ values)
    low, median, high = np.quantile(values, [0.01, 0.5, 0.99])
    row = {"visits": len(values), "effective": effective, "min": values.min(), "1%": low, "median": median}
    table = pd.DataFrame(row | {"99%": high, "max": values.max()}, ["weight"])
    warning = (
        f"Extreme weights: {len(values):,} visits count as {effective:,.0f}, and the heaviest as {values.max():,.0f} "
        "ordinary ones. Simplify `visit ~`, or transform its skewed terms."
    )
    return Finding([warning] * bool(effective < len(values) / 3 or values.max() > max(50, len(values) / 200)), table)


def covariates(state: FitState, targets: Targets) -> Finding:
    """Visits with more treatment than expected against those with less, weighted by w |treat - pi|."""
    sample, moments = state.sample, state.root.moments
    given, cluster = sample.weights(sample.visits), state.clusters.of(sample.visits)
    rows: dict[str, tuple[float, float, float]] = {}
    for exposure, residual in zip(moments.exposure, moments.residual, strict=True):
        before = _contrast(given * (exposure - np.average(exposure, weights=given)))
        after = _contrast(moments.weights * residual) if "treat" in state.nuisances else before
        for name, values in _covariates(state):
            if np.ptp(values) > 0:
                standard = (values - values.mean()) / values.std()
                error = np.linalg.norm(np.bincount(cluster, after * standard))
                found = float(before @ standard), float(after @ standard), float(error)
                rows[name] = max(rows.get(name, found), found, key=lambda each: abs(each[1]))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["before", "after", "std_error"])
    uneven = table.index[table["after"].abs() > np.maximum(0.1, 4 * table["std_error"])]
    suspects = _covariates(state) if len(uneven) and "treat" in state.nuisances else ()
    off = bearing(state, targets, {name: values[:, None] for name, values in suspects if name in uneven})
    warning = (
        f"Imbalance: after weighting, the arms still differ in {listing(off)}, and the estimate may be biased. "
        "Add those terms to the formulas that lack them, or their interactions with treat to `visit ~`."
    )
    return Finding([warning] * bool(off), table)


def _contrast(signed: Floats) -> Floats:
    """Weights that add up to 1 where `signed` is positive, and to -1 where it is negative."""
    up, down = signed.sum(where=signed > 0), -signed.sum(where=signed < 0)
    return signed / np.where(signed > 0, up or 1, down or 1)


def _covariates(state: FitState) -> Iterator[tuple[str, Floats]]:
    sample, seen = state.sample, set()
    for factor in (factor for factors in sample.bound.factors.values() for factor in factors.values()):
        for name, variable in zip(factor.variable_names, factor.variables, strict=True):
            if name in seen or sample.bound.involves_treat(variable):
                continue
            seen.add(name)
            values = sample.visits.read(variable).mean(axis=1)
            if not variable.categorical:
                yield name, values
                continue
            levels, counts = np.unique(values, return_counts=True)
            for level in np.sort(levels[np.argsort(-counts, kind="stable")[:20]]) if len(levels) <= 1000 else ():
                yield f"{name}[{label(variable, level)}]", (values == level).astype(float)
