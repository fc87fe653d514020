"""The results in plain words, claiming no more than the intervals allow."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mzic.errors import listing
from mzic.results.effects import effects_table
from mzic.results.estimates import Estimates

Passages = Iterator[str | list[str]]
"""Paragraphs and lists."""

_MOST_LISTED = 12
_PARTS = {
    "": "Outcome per visit",
    "total": "Outcome per visit",
    "buying": "Chance that the outcome is above zero",
    "amount": "Amount when above zero (a description, not an effect)",
    "per period": "Outcome per subject-period, visits included",
    "per visit": "Outcome per visit",
    "visits": "Rate of visits",
}


def stands_out(table: pd.DataFrame) -> pd.Series:
    """Bonferroni's rule. The part due to visits is one effect, which every category repeats."""
    tests = table["p_value"].notna()
    if "part" in table.index.names:
        repeats = table.index.droplevel("category").duplicated()
        tests &= ~(repeats & (table.index.get_level_values("part") == "visits"))
    return table["p_value"] * tests.sum() < 0.05


def reading(estimates: Estimates, level: float = 0.95) -> Passages:
    table, percent = effects_table(estimates, level=level), f"{100 * level:g}%"
    yield _comparison(estimates)
    if table["conf_low"].isna().all():
        yield "This fit has no standard errors (see the notes), so any of these results could be due to chance."
    elif len(table) > 1:
        yield (
            f"Each interval holds on its own, at the {percent} level. A result is called clear only if it also passes "
            "Bonferroni's adjustment for looking at all of these effects together."
        )
    else:
        yield f"The interval is at the {percent} level. The result is called clear if its p-value is under 0.05."
    table = table.assign(clear=stands_out(table))
    keys = [name for name in table.index.names if name != "category"]
    table, count = table.droplevel(keys) if keys else table, len(estimates.categories)
    for number, quantity in enumerate(estimates.quantities):
        key, rows = quantity.keys, table[number * count : (number + 1) * count]
        yield f"{_PARTS[str(key.get('part', ''))]}{estimates.kind.under.format(**key)}:"
        rows = rows[:1].set_axis(["All categories"]) if key.get("part") == "visits" else rows
        yield _findings(rows, estimates.scale.logarithmic)
    if (~table["clear"] & table["p_value"].notna()).any():
        yield "Where a result is not clear, that does not show that there is no effect: see how far its interval runs."
    yield from _modifiers(estimates)


def _comparison(estimates: Estimates) -> str:
    settings, compared = estimates.settings, estimates.worded(estimates.kind.meaning)
    if settings["estimator"] == "naive":
        return "The estimator is naive: nothing was adjusted for, so these results are associations, and not effects."
    return (
        f"Each result {compared}{', taken on the log scale' * estimates.scale.logarithmic}. "
        "It is an effect of the treatment, and "
        "more than an association, only if the assumptions below hold."
    )


def _findings(rows: pd.DataFrame, ratios: bool) -> list[str]:
    """The clear ones first. In a long list, the rest are counted."""
    rows = rows.sort_values("clear", ascending=False, kind="stable")
    lines = []
    for name, row in rows[:_MOST_LISTED].iterrows():
        estimate, low, high = (change(value, ratios) for value in row.iloc[:3])
        verdict = "Clear" if row["clear"] else "Not clear once adjusted" if row["p_value"] < 0.05 else "Not clear"
        if np.isnan(row["conf_low"]):
            lines.append(f"{name}: {estimate}.")
        elif row["std_error"] == 0:
            lines.append(f"{name}: nothing to estimate, since it is the same at every visit.")
        else:
            lines.append(f"{name}: {estimate}, with an interval from {low} to {high}. {verdict}.")
    if len(rest := rows[_MOST_LISTED:]):
        clear = f", {rest['clear'].sum() or 'none'} of them clear," * bool(rest["p_value"].notna().any())
        lines.append(f"Another {len(rest):,}{clear} are in the table of effects.")
    return lines


def change(value: float, ratios: bool) -> str:
    """`12% higher`, `0.35 lower`, `3.1 times as high`."""
    if ratios and value >= 2:
        return f"{_rounded(value, 2)} times as high"
    shift = 100 * (value - 1) if ratios else value
    size = f"{_rounded(abs(shift), 2 if shift > -99 else 4)}%" if ratios else _rounded(abs(shift), 3)
    return f"{size} {'lower' if shift < 0 else 'higher'}"


def _rounded(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= value < 1e9 else f"{value:#.{digits}g}".removesuffix(".")


def _modifiers(estimates: Estimates) -> Passages:
    table = estimates.tidy(adjust="bonferroni")
    slopes = np.zeros(len(table), dtype=bool)
    for addend in (each for quantity in estimates.quantities for each in quantity.addends):
        # In `visit ~`, treat is a factor of every term that is shown.
        blocks = estimates.layouts[addend.formula].blocks
        varies = [len(block.factors) > (addend.formula == "visit") for block in blocks for _ in range(block.width)]
        places = addend.places[:, varies]
        slopes[places[places >= 0]] = True
    if estimates.constant is not None:
        slopes &= estimates.constant == 0
    if slopes.any():
        clear = table.index[slopes & (table["p_value"] < 0.05)]
        found = "."
        if len(clear):
            found = f". These coefficients show a clear change: {listing(clear, 6)}.".replace("....", "...")
        elif table["p_value"].notna().any():
            found = ", but none of those terms is clear after Bonferroni's adjustment."
        yield f"These are averages. The model lets the effect change with other variables{found}"
