"""The estimates that the checks watch: each category's average effect, their mean, and the coefficients."""

import numpy as np
from attrs import frozen

from mzic.arrays import Floats
from mzic.results.averages import Averages
from mzic.results.effects import contrasts
from mzic.results.record import Record


@frozen(eq=False)
class Targets:
    names: list[str]
    weights: Floats
    """Targets by coefficients."""
    values: Floats
    errors: Floats
    """As the fit reports them."""
    shares: Floats
    """Each target's share of a check's false alarms. Half goes to the means, which pool the categories' evidence."""
    as_ratio: list[bool]

    def shown(self, target: int, shift: float = 0) -> str:
        value = self.values[target] + shift
        return f"{np.exp(min(value, 700)) if self.as_ratio[target] else value:.3g}"


def errors_of(weights: Floats, covariance: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(np.einsum("ij,ij->i", weights @ covariance, weights), 0)))


def targets_of(record: Record, averages: Averages) -> Targets:
    weights, count = contrasts(record, [({}, averages, None)], {})[1], len(record.categories)
    labels = ["".join(f" ({key})" for key in quantity.keys.values()) for quantity in record.quantities]
    scale = record.settings["scale"]
    rows = {
        f"the {scale} for {name}{label}": weights[j * count + k]
        for j, label in enumerate(labels)
        for k, name in enumerate(record.categories)
    }
    means = weights.reshape(len(labels), count, -1).mean(axis=1)
    pooled = {f"the mean {scale} over the categories{label}": row for label, row in zip(labels, means, strict=True)}
    written = np.eye(len(record.names)) if record.restore is None else record.restore
    coefficients = {f"the coefficient {name}": row for name, row in zip(record.names, written, strict=True)}

    distinct: dict[bytes, tuple[str, Floats]] = {}
    for name, row in (rows | pooled | coefficients).items():
        if row @ record.covariance @ row != 0:
            distinct.setdefault((row.round(9) + 0).tobytes(), (name, row))
    names, matrix = [name for name, _ in distinct.values()], np.array([row for _, row in distinct.values()])
    is_mean = np.isin(list(distinct), [(row.round(9) + 0).tobytes() for row in means])
    shares = np.where(is_mean, 1 / max(is_mean.sum(), 1), 1 / max((~is_mean).sum(), 1))
    errors = errors_of(matrix, record.covariance)
    as_ratio = [record.ratios and name not in coefficients for name in names]
    return Targets(names, matrix, matrix @ record.estimates, errors, shares / shares.sum(), as_ratio)
