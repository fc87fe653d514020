"""The "effects" of treatment on the periods before it, which should be none."""

import numpy as np
import pandas as pd

from mzic.engine.scales import Scale
from mzic.results.impact import ALL
from mzic.results.tables import tidy

PERIODS = 4
MEAN = "mean"
FIGURES = ["estimate", "std_error", "df", "tested"]
"""The last columns of what is kept. Before them are the period (negative, or `MEAN`), any level, and the category."""


def with_joint_test(kept: pd.DataFrame, p_value: float) -> pd.DataFrame:
    """With a last row for a joint test that does not follow from the others."""
    row = dict.fromkeys(kept.columns, ALL) | dict(zip(FIGURES, (p_value, np.nan, np.nan, True), strict=True))
    return pd.concat([kept, pd.DataFrame([row])], ignore_index=True)


def placebo_table(kept: pd.DataFrame, scale: Scale, level: float) -> pd.DataFrame:
    """A row for each period and category, one for each category's mean, and a last with the joint test alone."""
    given, kept = (kept[(kept["period"] == ALL) == each] for each in (True, False))
    keys = list(kept.columns[: -len(FIGURES)])
    last = pd.DataFrame([dict.fromkeys(keys, ALL)])
    index = pd.concat([kept[keys].astype(object), last]).set_index(keys).index
    values, errors, df = (np.append(kept[name].to_numpy(float), np.nan) for name in FIGURES[:3])
    table = tidy(index, values, errors**2, np.where(np.isnan(df), np.inf, df), level, scale.logarithmic)
    table = table[["estimate", "conf_low", "conf_high", "p_value", "std_error"]].rename(
        columns={"estimate": scale.name}
    )
    if scale.logarithmic:
        table.insert(4, "log_ratio", values)
    table.iloc[-1, 3] = given["estimate"].iloc[0] if len(given) else _joint(table["p_value"].to_numpy()[:-1], kept)
    return table


def _joint(p_values: np.ndarray, kept: pd.DataFrame) -> float:
    """Bonferroni's test, which needs no more clusters than a single one does.

    Half of its size goes to the means, where a lasting confounder or a drift shows most, and half to the periods.
    """
    tested, mean = kept["tested"].to_numpy(bool) & np.isfinite(p_values), (kept["period"] == MEAN).to_numpy()
    families = [p_values[tested & marks] for marks in (mean, ~mean) if (tested & marks).any()]
    return min(1.0, len(families) * min(len(each) * each.min() for each in families)) if families else np.nan
