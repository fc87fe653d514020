"""Damped Newton iterations from zero."""

import numpy as np

from mzic.arrays import Floats, solve_scaled
from mzic.engine.equation import Equation, Evaluation
from mzic.engine.identification import check_identified
from mzic.errors import EstimationError, listing

_TOLERANCE = 1e-9
_LONGEST_STEP = 2.0
"""On the ratio scale, in root mean square log ratio."""


def solve(equation: Equation) -> Evaluation:
    """The equation at its root.

    A step is accepted when the equation, measured by the Newton step that it would call for, has shrunk.
    That needs no objective function, so it also serves treatments for which J is not symmetric.
    """
    metric = check_identified(equation)
    unit = 1.0 if equation.scale.multiplies else float(np.abs(equation.outcomes).mean()) or 1.0
    exposure = np.sqrt((equation.exposure**2).sum() / np.count_nonzero(equation.exposure))

    def length(step: Floats) -> float:
        return float(np.sqrt(abs(step @ metric @ step) / len(equation.outcomes)) * exposure / unit)

    here, step = equation.at(np.zeros(equation.effect.size)), np.ones(equation.effect.size)
    with np.errstate(all="ignore"):
        for _ in range(60):
            value, slope = here.value_and_slope
            try:
                proposed = solve_scaled(slope, value)
            except np.linalg.LinAlgError:
                break
            if not np.isfinite(proposed).all():
                break
            step, size = proposed, length(proposed)
            if size < _TOLERANCE:
                return equation.at(here.psi + step) if size > 1e-12 else here
            damping = min(1.0, _LONGEST_STEP / size) if equation.scale.multiplies else 1.0
            for _ in range(20):
                trial = equation.at(here.psi + damping * step)
                if length(solve_scaled(slope, trial.value_and_slope[0])) < size:
                    break
                damping /= 2
            else:
                # Badly scaled columns can put the floor of rounding above the tolerance.
                if size < 1e3 * _TOLERANCE:
                    return here
                break
            here = trial
        reach = np.abs(step) * np.sqrt(np.diag(metric))
    raise EstimationError(
        f"the estimating equation has no root: {listing(equation.effect.named(reach >= reach.max() / 5))} can "
        "grow without bound. There, one arm has too few positive outcomes, or the nuisance models are far off. "
        "Drop or share those terms in `effect ~`, or merge rare categories."
    )
