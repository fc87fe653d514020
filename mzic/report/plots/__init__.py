"""Pictures of a fit. Each is a matplotlib figure that pyplot knows nothing of, so none needs a display."""

from collections.abc import Callable
from inspect import signature
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from mzic.errors import SpecError, suggestion
from mzic.options import choice
from mzic.report.plots.curves import effect, sensitivity_plot, sweep_plot
from mzic.report.plots.distributions import outcomes, overlap
from mzic.report.plots.forest import forest
from mzic.report.plots.heatmap import heatmap
from mzic.report.plots.timelines import treatment, visits

if TYPE_CHECKING:
    from mzic.fit import Fit

__all__ = ["plot", "sensitivity_plot", "sweep_plot"]

_KINDS: dict[str, Callable[..., Figure]] = {
    "forest": forest,
    "heatmap": heatmap,
    "effect": effect,
    "treatment": treatment,
    "visits": visits,
    "outcomes": outcomes,
    "overlap": overlap,
}


def plot(fit: "Fit", kind: str, **options: Any) -> Figure:
    choice("kind", kind, _KINDS)
    known = list(signature(_KINDS[kind]).parameters)[1:]
    for name in options:
        if name not in known:
            raise SpecError(f'plot("{kind}") has no option {name!r}. {suggestion(name, known)}')
    return _KINDS[kind](fit, **options)
