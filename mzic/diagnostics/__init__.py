"""Whether a fit is to be trusted. Each check gives a table, and warnings in plain words."""

from collections.abc import Mapping, Sequence

import pandas as pd
from attrs import evolve, frozen

from mzic.diagnostics import balance, calibration, dependence, overlap
from mzic.results.evidence import Evidence
from mzic.results.summary import Page

_CHECKS = {
    "overlap": ("Overlap of the arms", overlap.arms),
    "information": ("Assignments that inform each term", overlap.information),
    "weights": ("Visit weights", balance.weights),
    "balance": ("Standardised differences, before and after adjustment", balance.covariates),
    "calibration": ("Observed over predicted, by fifths of the prediction", calibration.nuisances),
    "influence": ("Largest share of each term's variance", dependence.influence),
    "serial": ("Serial correlation of treat - pi", dependence.serial),
}


@frozen(eq=False, repr=False)
class Diagnostics:
    """The result of `Fit.diagnostics`.

    Attributes:
        warnings: What needs a look, in plain words.
        tables: "overlap", "information", "weights", "balance", "calibration", "influence" and "serial". One
            that does not apply is empty.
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

        return [(_CHECKS[name][0], table.map(text)) for name, table in self.tables.items() if len(table)]

    def _page(self) -> Page:
        return Page.of("Diagnostics", {}, [("Warnings", self.warnings or ["None."]), *self._sections()])

    def _anonymous(self) -> "Diagnostics":
        """Without the columns that can name a subject."""
        influence = self.tables["influence"].drop(columns=["cluster", "visit"], errors="ignore")
        return evolve(self, tables={**self.tables, "influence": influence})


def diagnose(evidence: Evidence, cautions: Sequence[str]) -> Diagnostics:
    found = {name: check(evidence) for name, (_, check) in _CHECKS.items()}
    warnings = (*cautions, *(warning for _, each in found.values() for warning in each))
    return Diagnostics(warnings, {name: table for name, (table, _) in found.items()})
