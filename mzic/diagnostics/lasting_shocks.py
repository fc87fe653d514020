"""Whether shocks that last meet a treatment that lasts.

A score is treat - pi times H - h. If both are correlated over time, so are the scores. Each correlation by itself
is far easier to see than that of their product.
"""

import numpy as np

from mzic.diagnostics import treatment_history
from mzic.estimation.state import FitState

_CLEAR = 3.5
"""In standard errors."""


def inflation(state: FitState) -> float:
    """For a regional treatment clustered by period: how many times too small the variance is, if that is clear."""
    sample, periods = state.sample, state.sample.timeline.periods
    size, reach = len(sample.at_risk), int(min(np.ceil(1.3 * np.sqrt(periods)), periods - 1))
    errors = state.root.parts.sum(lambda part: part.errors_by_cell(size)).reshape(-1, size // periods, periods)
    residuals, present = np.zeros((len(sample.treatment.outputs), size)), np.zeros((size // periods, periods))
    cells = sample.assignments.only.rows.cell
    residuals[:, cells], present.flat[cells] = treatment_history.residuals(state).only.T, 1
    found = [1.0]
    for own in residuals.reshape(len(residuals), -1, periods):
        products = np.zeros((len(errors), periods))
        for lag in range(1, reach + 1):
            shared = (own[:, lag:] * own[:, :-lag]).sum() / max((present[:, lag:] * present[:, :-lag]).sum(), 1)
            products[:, lag:] += 2 * shared * np.einsum("krt,krt->kt", errors[..., lag:], errors[..., :-lag])
        added, variance = products.sum(axis=1), (np.einsum("krt,rt->kt", errors, own) ** 2).sum(axis=1)
        clear = added > _CLEAR * np.sqrt((products**2).sum(axis=1))
        found += (1 + added[clear] / variance[clear]).tolist()
    return max(found)
