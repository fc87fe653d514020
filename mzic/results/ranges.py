"""The values that the treated visits give each modifier: where an effect can be drawn without extrapolating."""

import numpy as np

from mzic.results.averages import exposed
from mzic.results.effects import modifiers
from mzic.results.evidence import Evidence
from mzic.results.record import Record

_POINTS = 41
_FEW = 12


def levels_of(record: Record, name: str) -> int:
    """The most levels of any categorical factor that reads this modifier; 0 if none does."""
    factors = (factor for layout in record.layouts.values() for factor in layout.factors)
    return max((len(f.levels) for f in factors if f.levels is not None and name in f.variables[0].names), default=0)


def range_of(record: Record, evidence: Evidence, name: str) -> list[float]:
    """Every value if there are few, or else even steps from the 1st percentile to the 99th. Labels are coded."""
    variable = modifiers(record)[name]
    treated = np.any([exposed(evidence, block) for block in range(len(evidence.root.equation.exposure))], axis=0)
    values = evidence.study.visits[treated].read(variable)
    values = values[np.isfinite(values)]
    seen = np.unique(values)
    if len(seen) > max(_FEW, levels_of(record, name)) and variable.labels is None:
        low, high = np.quantile(values, [0.01, 0.99])
        seen = np.linspace(low, high, _POINTS) if low < high else np.linspace(seen[0], seen[-1], _POINTS)
    return [float(each) for each in seen]
