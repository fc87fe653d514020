"""Observed against untreated totals, with intervals."""

import numpy as np
import pandas as pd

from mzic.engine.scales import Scale
from mzic.results.tables import tidy

ALL = "(all)"
SUMS = ["observed", "untreated", "std_error", "df"]
"""The last columns of the totals that are kept. The error is of the log of their ratio, or of their difference."""
IMPACT_COLUMNS = [*SUMS[:2], "difference", "conf_low", "conf_high", "ratio", "ratio_low", "ratio_high", "p_value"]


def impact_table(totals: pd.DataFrame, scale: Scale, level: float) -> pd.DataFrame:
    """Either interval follows from the other, with the observed total held as it is."""
    index = totals.set_index(list(totals.columns[: -len(SUMS)])).index
    observed, untreated, errors, df = totals[SUMS].to_numpy(float).T
    df, positive = np.where(np.isnan(df), np.inf, df), (observed > 0) & (untreated > 0)
    with np.errstate(all="ignore"):
        ratio = np.where(positive, observed / untreated, np.nan)
        found = tidy(index, np.log(ratio) if scale.logarithmic else observed - untreated, errors**2, df, level)
        ends = found[["conf_low", "conf_high"]].to_numpy().T
        if scale.logarithmic:
            differences, ratios = observed * -np.expm1(-ends), np.exp(ends)
        else:
            differences, ratios = ends, np.where(positive, observed / np.maximum(observed - ends, 0), np.nan)
    columns = observed, untreated, observed - untreated, *differences, ratio, *ratios, found["p_value"].to_numpy()
    return pd.DataFrame(np.column_stack(columns), index, IMPACT_COLUMNS)
