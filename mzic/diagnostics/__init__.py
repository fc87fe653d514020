"""Whether a fit is to be trusted. Each check gives warnings in plain words, and some give a table."""

from collections.abc import Mapping

import pandas as pd
from attrs import evolve, frozen

from mzic.diagnostics import balance, calibration, confounding, dependence, idle, outliers, overlap, terms, timing
from mzic.diagnostics.finding import Finding
from mzic.diagnostics.targets import Targets
from mzic.results.evidence import Evidence, Influence
from mzic.results.summary import Page

Findings = dict[str, Finding]

_TABLES = {
    "overlap": "Overlap of the arms",
    "information": "Assignments that inform each term",
    "weights": "Visit weights",
    "balance": "Standardised differences, before and after adjustment",
    "calibration": "Observed over predicted, by fifths of the prediction",
    "influence": "Largest share of each term's variance",
    "serial": "Serial correlation of treat - pi",
    "confounding": "The most that adjusting would move an estimate, in standard errors",
}


@frozen(eq=False, repr=False)
class Diagnostics:
    """The result of `Fit.diagnostics`.

    Attributes:
        warnings: What needs a look, in plain words, most serious first.
        tables: "overlap", "information", "weights", "balance", "calibration", "influence", "serial" and
            "confounding". One that does not apply is empty.
    """

    warnings: tuple[str, ...]
    tables: Mapping[str, pd.DataFrame]

    def __repr__(self) -> str:
        return str(self._page())

    def _repr_html_(self) -> str:
        return self._page()._repr_html_()

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        def text(value: object) -> str:
            if not isinstance(value, float):
                return f"{value:,}" if isinstance(value, int) else str(value)
            return "" if pd.isna(value) else f"{value:z,.0f}" if abs(value) >= 100 else f"{value:z.3f}"

        return [(_TABLES[name], table.map(text)) for name, table in self.tables.items() if len(table)]

    def _page(self) -> Page:
        return Page.of("Diagnostics", {}, [("Warnings", self.warnings or ["None."]), *self._sections()])

    def _anonymous(self) -> "Diagnostics":
        """Without the columns that can name a subject."""
        influence = self.tables["influence"].drop(columns=["cluster", "visit"], errors="ignore")
        return evolve(self, tables={**self.tables, "influence": influence})


def check_fit(evidence: Evidence, targets: Targets) -> Findings:
    """Most serious first: what may bias the estimate, then what makes its interval too narrow, then what is thin."""
    return {
        "names": terms.names(evidence),
        "comparisons": terms.comparisons(evidence),
        "unlearned": terms.levels(evidence),
        "late": timing.measured_at_visits(evidence),
        "mediators": timing.mediators(evidence),
        "confounding": confounding.omitted(evidence, targets),
        "idle": idle.calendar_rows(evidence, targets),
        "balance": balance.covariates(evidence, targets),
        "calibration": calibration.nuisances(evidence, targets),
        "serial": Finding([]),
        "clusters": dependence.few_clusters(evidence),
        "overlap": overlap.arms(evidence),
        "information": overlap.information(evidence),
        "influence": outliers.influence(evidence),
        "weights": balance.weights(evidence),
    }


def check_view(evidence: Evidence, influence: Influence, targets: Targets) -> Findings:
    """The checks that depend on which estimates are reported."""
    return {"serial": dependence.clusters(evidence, influence, targets)}


def gathered(findings: Findings) -> Diagnostics:
    warnings = tuple(warning for each in findings.values() for warning in each.warnings)
    return Diagnostics(warnings, {name: findings[name].table for name in _TABLES})
