"""A fit on one screen, as text and as HTML."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mzic.engine.estimators import ESTIMATORS
from mzic.errors import counted
from mzic.page import Page, Section
from mzic.results.effects import effects_table
from mzic.results.estimates import Estimates


def summary_of(estimates: Estimates, warnings: Sequence[str]) -> Page:
    sections: list[Section] = [
        (effects_heading(estimates), readable(effects_table(estimates).iloc[:, :4])),
        (f"Coefficients ({estimates.scale.coefficient}s)", readable(estimates.tidy().drop(columns="statistic"))),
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


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as text, with the interval in one column and enough decimals for its width."""
    widths = (table["conf_high"] - table["conf_low"]).to_numpy()
    widths = widths[np.isfinite(widths) & (widths > 0)]
    decimals = int(np.clip(1 - np.floor(np.log10(widths.min())), 3, 8)) if len(widths) else 3

    def number(value: float) -> str:
        return "" if np.isnan(value) else f"{value:z,.{decimals}f}" if abs(value) < 1e9 else f"{value:.2e}"

    plain = table.drop(columns=["conf_low", "conf_high", "p_value"]).map(number)
    ends = zip(table["conf_low"], table["conf_high"], strict=True)
    plain["95% interval"] = ["" if np.isnan(low) else f"[{number(low)}, {number(high)}]" for low, high in ends]
    plain["p"] = ["" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in table["p_value"]]
    return plain
