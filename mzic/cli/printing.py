"""The results of `mzic fit` as text, CSV, JSON, LaTeX or Markdown."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.fit import Fit, analysis_of
from mzic.page import Page, Section
from mzic.report import summary
from mzic.sweeps import Sweep
from mzic.tabulation import Cells, side_by_side, table

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")


@frozen
class Results:
    """The fits of one command, and what is to be printed of them."""

    constants: tuple[str, ...]
    fits: Mapping[tuple[float, ...], Fit]
    """By the values of the swept constants. Without a sweep there is one, at ()."""
    level: float
    adjust: str | None
    sensitivity: bool
    effects: bool

    def stacked(self, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        if not self.constants:
            return table(self.fits[()])
        return pd.concat({point: table(fit) for point, fit in self.fits.items()}, names=list(self.constants))

    def category_effects(self, fit: Fit) -> pd.DataFrame:
        return fit.effects(level=self.level, adjust=self.adjust)

    def coefficients(self, fit: Fit) -> pd.DataFrame:
        return fit.tidy(self.level, adjust=self.adjust)

    def tipping(self, fit: Fit) -> pd.DataFrame:
        return fit.sensitivity(level=self.level).tipping


def as_text(results: Results) -> str:
    estimates, adjust = analysis_of(next(iter(results.fits.values()))).estimates, results.adjust
    headings = [summary.effects_heading(estimates), f"Coefficients ({estimates.scale.coefficient}s)"]
    adjusted, facts = f"; adjusted by {adjust}" * bool(adjust), summary.facts(estimates)
    cells, across = Cells(results.level, adjust), partial(side_by_side, results.constants, results.fits)
    sections: list[Section]
    if results.constants:
        facts = {"Estimator": facts["Estimator"]}
        sections = [
            (f"{headings[0]}, with {cells.intervals}", across(cells.with_intervals)),
            (f"{headings[1]} with standard errors; {cells.marks}", across(cells.with_errors)),
            ("Counts", across(lambda fit: pd.Series(analysis_of(fit).estimates.counts).map("{:,}".format))),
        ]
    else:
        fit = results.fits[()]
        sections = [(headings[0] + adjusted, cells.effects(fit)), (headings[1] + adjusted, cells.coefficients(fit))]
    if results.sensitivity:
        tipping = results.stacked(results.tipping).map(lambda value: "" if np.isnan(value) else f"{value:z,.3f}")
        heading = "Hidden confounding that brings the estimate (to_null) or its interval (to_doubt) to no effect"
        sections.append((heading, tipping))
    return str(Page.of(summary.title(estimates), facts, sections))


def as_latex(results: Results) -> str:
    return _for_a_paper(results, "latex")


def as_markdown(results: Results) -> str:
    return _for_a_paper(results, "markdown")


def _for_a_paper(results: Results, markup: str) -> str:
    if results.sensitivity:
        return table(results.stacked(results.tipping), markup)
    result = Sweep(results.constants, results.fits) if results.constants else results.fits[()]
    return table(result, markup, effects=results.effects, level=results.level, adjust=results.adjust)


def as_csv(results: Results) -> str:
    chosen = results.category_effects if results.effects else results.coefficients
    flat = results.stacked(results.tipping if results.sensitivity else chosen).reset_index(allow_duplicates=True)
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
    tables = {"effects": results.category_effects(fit), "coefficients": results.coefficients(fit)}
    if results.sensitivity:
        tables["sensitivity"] = results.tipping(fit)
    return {
        **{name: _rows(table) for name, table in tables.items()},
        "warnings": fit.diagnostics().warnings,
        "notes": estimates.notes,
        "counts": estimates.counts,
        "settings": {
            **estimates.settings,
            "view": estimates.view,
            "level": results.level,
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
