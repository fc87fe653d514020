"""The results of `mzic fit` as text, CSV or JSON."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.fit import Fit, analysis_of
from mzic.formula.syntax import number_label
from mzic.page import Page, Section
from mzic.report import summary

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


@frozen
class Results:
    """The fits of one command, and what is to be printed of them."""

    constants: tuple[str, ...]
    fits: Mapping[tuple[float, ...], Fit]
    """By the values of the swept constants. Without a sweep there is one, at ()."""
    adjust: str | None
    sensitivity: bool
    effects: bool

    def stacked(self, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        if not self.constants:
            return table(self.fits[()])
        return pd.concat({point: table(fit) for point, fit in self.fits.items()}, names=list(self.constants))


def as_text(results: Results) -> str:
    estimates, adjust = analysis_of(next(iter(results.fits.values()))).estimates, results.adjust
    headings = [summary.effects_heading(estimates), f"Coefficients ({estimates.scale.coefficient}s)"]
    adjusted, facts = f"; adjusted by {adjust}" * bool(adjust), summary.facts(estimates)
    sections: list[Section]
    if results.constants:
        facts = {"Estimator": facts["Estimator"]}
        marks = f" with standard errors; * marks p < 0.05, adjusted by {adjust or 'bonferroni'}"
        sections = [
            (f"{headings[0]}, with 95% intervals{adjusted}", _side_by_side(results, _effect_cells)),
            (headings[1] + marks, _side_by_side(results, _coefficient_cells)),
            (
                "Counts",
                _side_by_side(results, lambda fit, _: pd.Series(analysis_of(fit).estimates.counts).map("{:,}".format)),
            ),
        ]
    else:
        fit = results.fits[()]
        sections = [
            (headings[0] + adjusted, summary.readable(fit.effects(adjust=adjust).iloc[:, :4])),
            (headings[1] + adjusted, summary.readable(fit.tidy(adjust=adjust).drop(columns="statistic"))),
        ]
    if results.sensitivity:
        tipping = results.stacked(_tipping).map(lambda value: "" if np.isnan(value) else f"{value:z,.3f}")
        heading = "Hidden confounding that brings the estimate (to_null) or its interval (to_doubt) to no effect"
        sections.append((heading, tipping))
    return str(Page.of(summary.title(estimates), facts, sections))


def _tipping(fit: Fit) -> pd.DataFrame:
    return fit.sensitivity().tipping


def _side_by_side(results: Results, cells: Callable[[Fit, str | None], pd.Series]) -> pd.DataFrame:
    columns = {
        ", ".join(f"{name}={number_label(value)}" for name, value in zip(results.constants, point, strict=True)): fit
        for point, fit in results.fits.items()
    }
    return pd.concat({title: cells(fit, results.adjust) for title, fit in columns.items()}, axis=1).fillna("")


def _effect_cells(fit: Fit, adjust: str | None) -> pd.Series:
    table = summary.readable(fit.effects(adjust=adjust).iloc[:, :4])
    return table.iloc[:, 0] + " " + table["95% interval"]


def _coefficient_cells(fit: Fit, adjust: str | None) -> pd.Series:
    table = fit.tidy(adjust=adjust or "bonferroni")
    text = summary.readable(table)
    errors = text["std_error"].map(lambda error: error and f" ({error})")
    return text["estimate"] + errors + table["p_value"].map(lambda p: "*" if p < 0.05 else " ")


def as_csv(results: Results) -> str:
    def table(fit: Fit) -> pd.DataFrame:
        if results.sensitivity:
            return _tipping(fit)
        return fit.effects(adjust=results.adjust) if results.effects else fit.tidy(adjust=results.adjust)

    flat = results.stacked(table).reset_index(allow_duplicates=True)
    return str(flat.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")).removesuffix("\n")


def _inert(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_SIGNS) else cell


def as_json(results: Results) -> str:
    constants = (dict(zip(results.constants, point, strict=True)) for point in results.fits)
    fits = zip(constants, results.fits.values(), strict=True)
    documents = [{"constants": each, **_document(fit, results)} for each, fit in fits]
    return json.dumps(documents if results.constants else documents[0], indent=2, allow_nan=False)


def _document(fit: Fit, results: Results) -> dict[str, Any]:
    estimates = analysis_of(fit).estimates
    tables = {"effects": fit.effects(adjust=results.adjust), "coefficients": fit.tidy(adjust=results.adjust)}
    if results.sensitivity:
        tables["sensitivity"] = _tipping(fit)
    return {
        **{name: _rows(table) for name, table in tables.items()},
        "warnings": fit.diagnostics().warnings,
        "notes": estimates.notes,
        "counts": estimates.counts,
        "settings": {
            **estimates.settings,
            "view": estimates.view,
            "adjust": results.adjust,
            "learners": estimates.learners,
        },
        "spec": estimates.spec,
        "versions": estimates.versions,
    }


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {name: None if isinstance(cell, float) and not np.isfinite(cell) else cell for name, cell in row.items()}
        for row in table.reset_index().to_dict("records")
    ]
