"""Tables of results as text, with as many decimals as their intervals need."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mzic.results.impact import ALL


def readable(table: pd.DataFrame, level: float | None = 0.95) -> pd.DataFrame:
    """Numbers as text, with the interval in one column and enough decimals for its width."""
    number = rounded(table["conf_high"] - table["conf_low"])
    values = table.to_dict("list")
    lows, highs, chances = map(values.pop, ("conf_low", "conf_high", "p_value"))
    plain = {name: list(map(number, each)) for name, each in values.items()}
    more = {_interval_heading(level): _intervals(lows, highs, number), "p": list(map(p_value, chances))}
    return pd.DataFrame(plain | more, table.index)


def readable_impact(table: pd.DataFrame, level: float | None = 0.95) -> pd.DataFrame:
    """The same for `Fit.impact`, whose amounts and ratios are rounded apart."""
    index = table.index
    if "category" in index.names and len(set(names := index.get_level_values("category")) - {ALL}) == 1:
        table = table[names != ALL]
    values = dict(zip(table.columns, table.to_numpy().T, strict=True))
    amount, ratio = amounts(table), rounded(values["ratio_high"] - values["ratio_low"])
    columns = {name: list(map(amount, values[name])) for name in ("observed", "untreated", "difference")}
    columns[_interval_heading(level)] = _intervals(values["conf_low"], values["conf_high"], amount)
    columns["ratio"] = list(map(ratio, values["ratio"]))
    columns["its interval"] = _intervals(values["ratio_low"], values["ratio_high"], ratio)
    columns["p"] = list(map(p_value, values["p_value"]))
    return pd.DataFrame(columns, dates_as_text(table.index))


def amounts(impact: pd.DataFrame) -> Callable[[object], str]:
    """Writes totals. Those in the thousands need no decimals, and are not cut short as other large numbers are."""
    widths = impact["conf_high"].to_numpy() - impact["conf_low"].to_numpy()
    sizes = np.where(np.isfinite(widths), widths, np.abs(impact["difference"].to_numpy()))
    return rounded(sizes / 10, fewest=0, largest=1e15)


def rounded(widths: ArrayLike, fewest: int = 3, largest: float = 1e9) -> Callable[[object], str]:
    """Writes a cell with the `fewest` decimals, or with as many as the narrowest of some intervals needs."""
    widths = np.asarray(widths, dtype=float)
    widths = widths[np.isfinite(widths) & (widths > 0)]
    decimals = int(np.clip(1 - np.floor(np.log10(widths.min())), fewest, 8)) if len(widths) else 3

    def cell(value: object) -> str:
        if pd.isna(value) is True:
            return ""
        if not isinstance(value, float):
            return str(value)
        return f"{value:z,.{decimals}f}" if abs(value) < largest else f"{value:.2e}"

    return cell


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def dates_as_text(index: pd.Index) -> pd.Index:
    """A day then shows no time of day."""
    if not isinstance(index, pd.MultiIndex):
        return index
    return index.set_levels([each.astype(str) if each.dtype.kind == "M" else each for each in index.levels])


def _interval_heading(level: float | None) -> str:
    return "interval" if level is None else f"{100 * level:g}% interval"


def _intervals(lows: Iterable[float], highs: Iterable[float], number: Callable[[object], str]) -> list[str]:
    ends = zip(lows, highs, strict=True)
    return ["" if np.isnan(low) else f"[{number(low)}, {number(high)}]" for low, high in ends]
