"""Doubly robust effects on several zero-inflated outcomes that are seen only at visits.

The public API is `__all__` here, in `mzic.simulate` and in `mzic.testing`. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mzic.errors import DataError, EstimationError, MzicError, MzicWarning, SpecError

if TYPE_CHECKING:
    from mzic import simulate
    from mzic.model import Model
    from mzic.panel.panel import Panel
    from mzic.results.fit import Fit

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "EstimationError",
    "Fit",
    "Model",
    "MzicError",
    "MzicWarning",
    "Panel",
    "SpecError",
    "simulate",
]

# Names load on first use, so that `mzic --help` does not wait for pandas.
_HOMES = {
    "Fit": "results.fit",
    "Model": "model",
    "Panel": "panel.panel",
}


def __getattr__(name: str) -> Any:
    if name in ("simulate", "testing"):
        return import_module(f"mzic.{name}")
    if name in _HOMES:
        return getattr(import_module(f"mzic.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'mzic' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
