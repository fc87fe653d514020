"""Settings that must reach every part of an estimator, which may be a pipeline, a search or a stack of others."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

_BOOSTERS = "lightgbm", "xgboost"
_UNSAFE = re.compile(r'[\[\]{}<,:"\s]')
"""In a column's name, LightGBM or XGBoost refuses these."""


def parts_of(model: Any) -> Iterator[Any]:
    """The model and all its settings, at any depth. Among them are its steps, and the candidates of a search."""
    # A frozen estimator is never copied, so what it holds is still the user's own.
    if isinstance(model, type) or type(model).__name__ == "FrozenEstimator":
        return
    yield model
    inside = model.get_params() if hasattr(model, "get_params") and hasattr(model, "set_params") else model
    if isinstance(inside, dict):
        inside = [value for name, value in inside.items() if inside is model or "__" not in name]
    if isinstance(inside, list | tuple):
        for each in inside:
            yield from parts_of(each)


def comes_from(model: Any, *libraries: str) -> bool:
    return any(each.__module__.partition(".")[0] in libraries for each in type(model).__mro__)


def make_repeatable(model: Any, seed: int) -> None:
    """Fills in the seeds that are unset. LightGBM also sets its own number of threads, whatever OpenMP's limit."""
    for part in parts_of(model):
        if hasattr(part, "get_params") and hasattr(part, "set_params"):
            ours = {"random_state": seed} | ({"n_jobs": 1} if comes_from(part, "lightgbm") else {})
            settings = part.get_params()
            if unset := {name: value for name, value in ours.items() if settings.get(name, 0) is None}:
                part.set_params(**unset)
        elif getattr(part, "random_state", 0) is None:
            part.random_state = seed


def has_bare_booster(model: Any) -> bool:
    """Whether it is or holds LightGBM or XGBoost, with no pipeline whose steps might want each level's column."""
    parts = list(parts_of(model))
    return any(comes_from(part, *_BOOSTERS) for part in parts) and not any(hasattr(part, "steps") for part in parts)


def named_for(model: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame under names that the model takes. A ColumnTransformer picks by the true ones, and hands on arrays."""
    parts = list(parts_of(model))
    if not any(comes_from(part, *_BOOSTERS) for part in parts):
        return frame
    if any(type(part).__name__ == "ColumnTransformer" for part in parts):
        return frame
    names = [_UNSAFE.sub("_", name) for name in frame.columns]
    if len(set(names)) < len(names):
        names = [f"{name}_{place}" for place, name in enumerate(names)]
    return frame.set_axis(names, axis=1)
