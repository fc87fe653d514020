"""How the conclusions move if the treated differed from the untreated in a way that nothing measured shows.

Strength alpha says that, given history, the treated would have had exp(alpha) times the untreated's outcome
even without treatment (or alpha more, for differences). The equation then has H = Y exp(-A (x'psi + alpha)),
so its root is psi with alpha taken off the constant, and the covariance does not change.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from attrs import evolve, field, frozen

from mzic.arrays import Floats
from mzic.errors import SpecError
from mzic.results.record import Record
from mzic.results.tables import quantile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mzic.fit import Fit


def under_confounding(record: Record, strength: float) -> Record:
    if record.view == "margins":
        raise SpecError(
            "sensitivity() cannot be combined with margins(): the confounding has no split. Use the fit itself."
        )
    if record.constant is None:
        raise SpecError("sensitivity() cannot be combined with an `effect ~` that has no constant. Add cat or 1 to it.")
    note = f"Adjusted for hidden confounding of strength {strength:g}."
    estimates, settings = (
        record.estimates - strength * record.constant,
        {**record.settings, "confounding": f"{strength:g}"},
    )
    return evolve(record, estimates=estimates, settings=settings, notes=(*record.notes, note))


@frozen(eq=False, repr=False)
class Sensitivity:
    """The result of `Fit.sensitivity`.

    Attributes:
        table: `Fit.effects` at each strength.
        tipping: For each effect, the strengths at which the estimate reaches no effect (`to_null`) and at which
            its interval does (`to_doubt`; 0 if it already has). For ratios, the E-values of both.
    """

    table: pd.DataFrame
    tipping: pd.DataFrame
    _fit: "Fit" = field(alias="fit")

    def at(self, strength: float) -> "Fit":
        """The fit as it would be if hidden confounding had this strength."""
        return self._fit._with(under_confounding(self._fit._record, float(_checked([strength])[0])))

    def plot(self) -> "Figure":
        """Each effect and its interval against the strength."""
        from mzic.report.plots import sensitivity_plot

        return sensitivity_plot(self)

    def __repr__(self) -> str:
        return f"Strengths of hidden confounding at which each conclusion tips\n{self.tipping.round(3).to_string()}"

    def _repr_html_(self) -> str:
        return str(self.tipping.round(3).to_html())


def sensitivity_of(fit: "Fit", strengths: Iterable[float] | None, level: float) -> Sensitivity:
    record = under_confounding(fit._record, 0)
    effects = fit.effects(level=level)
    # Confounding of the outcome leaves the part due to visits as it is.
    moves = (effects.index.get_level_values("part") != "visits") if record.view == "per period" else slice(None)
    estimate = effects["log_ratio" if record.ratios else "difference"][moves].to_numpy()
    margin = quantile(1 - level, record.freedom) * effects["std_error"][moves].to_numpy()
    low, high = estimate - margin, estimate + margin
    nearest = np.clip(0, low, high)
    tipping = {effects.columns[0]: effects.iloc[:, 0][moves], "to_null": estimate, "to_doubt": nearest}
    if record.ratios:
        tipping |= {"e_value": _e_value(estimate), "e_value_interval": _e_value(nearest)}
    if strengths is None:
        reach = 1.2 * np.nanmax(np.abs([estimate, low, high])) or 1.0
        step = float(f"{reach / 5:.1g}")
        strengths = np.round(step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1), 14)
    tables = {
        float(each): fit._with(under_confounding(record, each)).effects(level=level) for each in _checked(strengths)
    }
    return Sensitivity(pd.concat(tables, names=["strength"]), pd.DataFrame(tipping), fit)


def _checked(strengths: Iterable[float]) -> Floats:
    try:
        values = np.array(list(strengths) if isinstance(strengths, Iterable) else [strengths], dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise SpecError("strengths must be finite numbers, on the scale of the coefficients: [-0.2, 0, 0.2].")
    return values


def _e_value(log_ratio: Floats) -> Floats:
    """VanderWeele and Ding's: how strongly a confounder must be tied to both treatment and outcome."""
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(np.abs(log_ratio)) * (1 + np.sqrt(-np.expm1(-np.abs(log_ratio)))))
