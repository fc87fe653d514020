"""One model, refitted at each value of some of its constants."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.analysis import Analysis
from mzic.errors import MzicError, MzicWarning, SpecError, suggestion
from mzic.estimation.options import Options
from mzic.fit import Fit, analysis_of
from mzic.formula.syntax import HISTORY, Call, Name, number_label
from mzic.model import Model, question_of
from mzic.page import Page
from mzic.panel.panel import Panel, data_of
from mzic.parallel import run_all
from mzic.report.wording import caveat

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@frozen(eq=False, repr=False)
class Sweep:
    """The result of `mzic.sweep`.

    Attributes:
        constants: The names that were swept.
        fits: By value, or by tuple of values for several constants. Like saved fits, they hold no data.
    """

    constants: tuple[str, ...]
    fits: Mapping[Any, Fit]

    def tidy(self, level: float = 0.95, exponentiate: bool = False, adjust: str | None = None) -> pd.DataFrame:
        """Each fit's `tidy`, indexed by the constants and then the term."""
        tables = {key: fit.tidy(level, exponentiate, adjust) for key, fit in self.fits.items()}
        return pd.concat(tables, names=list(self.constants))

    def effects(self, at: Mapping[str, Any] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each fit's `effects`, indexed by the constants first."""
        tables = {key: fit.effects(at, level=level) for key, fit in self.fits.items()}
        return pd.concat(tables, names=list(self.constants))

    def plot(self) -> "Figure":
        """Each category's effect and interval at each value."""
        from mzic.report.plots import sweep_plot

        return sweep_plot(self.effects(), self.constants, caveat_of(self))

    def summary(self) -> Page:
        """Terms down the side, and values across."""
        columns, found = {}, []
        for key, fit in self.fits.items():
            title = _title(self.constants, key if isinstance(key, tuple) else (key,))
            marks = np.where(fit.tidy(adjust="bonferroni")["p_value"] < 0.05, "*", " ")
            cells = [f"{b:z.3f} ({se:.3f}){mark}" for b, se, mark in zip(fit.coef, fit.se, marks, strict=True)]
            counts = analysis_of(fit).estimates.counts
            columns[title] = pd.Series([*cells, f"{counts['treated visits']:,} "], [*fit.coef.index, "treated visits"])
            found += [f"At {title}: {warning}" for warning in fit.diagnostics().warnings]
        heading = "Coefficients (standard errors); * marks p < 0.05 after Bonferroni's adjustment"
        facts = {"Estimator": said} if (said := caveat_of(self)) else {}
        return Page.of("Sweep", facts, [(heading, pd.concat(columns, axis=1).fillna("")), ("Warnings", found)])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().html


def sweep(
    model: Model,
    panel: Panel,
    values: Mapping[str, Iterable[float]],
    *,
    workers: int | None = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> Sweep:
    """Fit the model at every combination of these values of its constants, with history recomputed.

    Args:
        workers: Processes to use; -1 is every core. By default joblib's setting, which is one.
        fit_options: As for `Model.fit`.
    """
    if not isinstance(values, Mapping) or not values:
        raise SpecError('sweep() takes constants and their values, as in {"threshold": [-40, -45, -50]}.')
    constants = [name for name in question_of(model).spec.definitions if _is_constant(model, name)]
    grid = []
    for name, given in values.items():
        if name not in constants:
            raise SpecError(
                f"{name!r} is not a constant of the spec, such as `threshold = -45`. {suggestion(name, constants)}"
            )
        grid.append(list(dict.fromkeys(given)) if isinstance(given, Iterable) else [given])
        if not grid[-1] or not all(isinstance(each, Real) and np.isfinite(float(each)) for each in grid[-1]):
            raise SpecError(f"the values of {name} must be one or more finite numbers, not {given!r}.")
    names, points = tuple(values), list(product(*grid))
    task = partial(_fit_at, model, panel, Options.of(fit_options), names)
    # A panel on a cluster cannot be sent to other processes, and each of its fits has the whole cluster anyway.
    fits = run_all(task, points, workers=1 if data_of(panel).remote else workers, title="sweep", progress=progress)
    for point, fit in zip(points, fits, strict=True):
        for text in fit.diagnostics().warnings:
            everywhere = all(text in other.diagnostics().warnings for other in fits)
            if not everywhere or fit is fits[0]:
                warnings.warn(text if everywhere else f"at {_title(names, point)}: {text}", MzicWarning, stacklevel=2)
    return Sweep(names, {point if len(point) > 1 else point[0]: fit for point, fit in zip(points, fits, strict=True)})


def caveat_of(result: Sweep) -> str:
    """For the package's own use."""
    return caveat(*(analysis_of(fit).estimates for fit in result.fits.values()))


def _is_constant(model: Model, name: str) -> bool:
    definitions = question_of(model).spec.definitions
    return name in definitions and all(
        node.name != name and _is_constant(model, node.name) if isinstance(node, Name) else node.function not in HISTORY
        for node in definitions[name].body.walk()
        if isinstance(node, Name | Call)
    )


def _title(names: tuple[str, ...], point: tuple[float, ...]) -> str:
    return ", ".join(f"{name}={float(value):.8g}" for name, value in zip(names, point, strict=True))


def _fit_at(model: Model, panel: Panel, options: Options, names: tuple[str, ...], point: tuple[float, ...]) -> Fit:
    heads = (question_of(model).spec.definitions[name].head for name in names)
    changed = model.update(*(f"{head} = {number_label(value)}" for head, value in zip(heads, point, strict=True)))
    try:
        return Fit(Analysis.saved(Analysis.of(question_of(changed), data_of(panel), options).digest()))
    except MzicError as error:
        raise type(error)(f"at {_title(names, point)}: {error}") from None
