"""Pictures of a fit. Each is a matplotlib figure that pyplot knows nothing of, so none needs a display."""

from collections.abc import Callable
from inspect import signature
from typing import Any

from matplotlib.figure import Figure

from mzic.errors import SpecError, choice, needs_data, suggestion
from mzic.estimation.state import FitState
from mzic.report.plots.curves import effect, sensitivity_plot, sweep_plot
from mzic.report.plots.distributions import outcomes, overlap
from mzic.report.plots.forest import forest
from mzic.report.plots.heatmap import heatmap
from mzic.report.plots.timelines import treatment, visits
from mzic.results.estimates import Estimates

__all__ = ["plot", "sensitivity_plot", "sweep_plot"]

_OF_ESTIMATES: dict[str, Callable[..., Figure]] = {"forest": forest, "heatmap": heatmap, "effect": effect}
_OF_DATA: dict[str, Callable[..., Figure]] = {each.__name__: each for each in (treatment, visits, outcomes, overlap)}


def plot(estimates: Estimates, state: FitState | None, kind: str, **options: Any) -> Figure:
    choice("kind", kind, kinds := _OF_ESTIMATES | _OF_DATA)
    known = list(signature(kinds[kind]).parameters)[1:]
    for name in options:
        if name not in known:
            raise SpecError(f'plot("{kind}") has no option {name!r}. {suggestion(name, known)}')
    if kind in _OF_DATA and state is None:
        raise needs_data(f'plot("{kind}")')
    return kinds[kind](state if kind in _OF_DATA else estimates, **options)
