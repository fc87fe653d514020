"""A fit on one screen, as text and as HTML."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mzic.engine.estimators import ESTIMATORS
from mzic.errors import counted
from mzic.page import Page, Section
from mzic.results.effects import effects_table
from mzic.results.estimates import Estimates


def summary_of(estimates: Estimates, warnings: Sequence[str], level: float) -> Page:
    effects, terms = effects_table(estimates, level=level), estimates.tidy(level)
    sections: list[Section] = [
        (effects_heading(estimates), readable(effects.iloc[:, :4], level)),
        (f"Coefficients ({estimates.scale.coefficient}s)", readable(terms.drop(columns="statistic"), level)),
        ("Warnings", warnings),
        ("Notes", estimates.notes),
    ]
    return Page.of(title(estimates), facts(estimates), sections)


def title(estimates: Estimates) -> str:
    view = {"margins": "on buying at all, and on the amount", "per period": "per subject-period"}
    return f"Effect of treatment {view.get(estimates.view, 'per visit')}"


def facts(estimates: Estimates) -> dict[str, str]:
    counts, settings = estimates.counts, estimates.settings
    treated = "" if estimates.kind.continuous else f" ({counts['treated visits']:,} treated)"
    learners = ", ".join(f"{role}: {name}" for role, name in estimates.learners.items())
    visits = counted(counts["visits"], "visit") + treated
    return {
        "Study": ", ".join(counted(counts[f"{noun}s"], noun) for noun in ("subject", "region", "period")),
        "Data": f"{counted(counts['subject-periods'], 'subject-period')}, {visits}",
        "Estimator": ESTIMATORS[settings["estimator"]].title + f" ({learners})" * bool(learners),
        "Variance": f"{counted(counts['clusters'], 'cluster')} by {settings['cluster']}; {settings['variance']}",
    }


def effects_heading(estimates: Estimates) -> str:
    return estimates.worded(estimates.kind.averaged)


def readable(table: pd.DataFrame, level: float | None = 0.95) -> pd.DataFrame:
    """Numbers as text, with the interval in one column and enough decimals for its width."""
    number = rounded(table["conf_high"] - table["conf_low"])
    plain = table.drop(columns=["conf_low", "conf_high", "p_value"]).map(number)
    ends = zip(table["conf_low"], table["conf_high"], strict=True)
    heading = "interval" if level is None else f"{100 * level:g}% interval"
    plain[heading] = ["" if np.isnan(low) else f"[{number(low)}, {number(high)}]" for low, high in ends]
    plain["p"] = ["" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in table["p_value"]]
    return plain


def rounded(widths: ArrayLike) -> Callable[[object], str]:
    """Writes a cell with three decimals, or with as many as the narrowest of some intervals needs."""
    widths = np.asarray(widths, dtype=float)
    widths = widths[np.isfinite(widths) & (widths > 0)]
    decimals = int(np.clip(1 - np.floor(np.log10(widths.min())), 3, 8)) if len(widths) else 3

    def cell(value: object) -> str:
        if pd.isna(value) is True:
            return ""
        if not isinstance(value, float):
            return str(value)
        return f"{value:z,.{decimals}f}" if abs(value) < 1e9 else f"{value:.2e}"

    return cell
