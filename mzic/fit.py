"""Fit: the result of `Model.fit`. Each method hands over to the module that does its job."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.analysis import Analysis
from mzic.errors import MzicWarning
from mzic.fitted_nuisance import Nuisance
from mzic.page import Page
from mzic.report.summary import summary_of
from mzic.report.wording import caveat, sensitivity_subject
from mzic.results.digest import Diagnostics
from mzic.results.effects import effects_table
from mzic.results.hypotheses import wald_test
from mzic.results.impact import impact_table
from mzic.results.missing import every_term, with_every_category
from mzic.results.placebo import placebo_table
from mzic.results.sensitivity import sensitivity_tables
from mzic.results.storage import read_digest, write_digest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@frozen(eq=False, repr=False)
class Fit:
    """A fitted model. It comes from `Model.fit` or `mzic.load`."""

    _analysis: Analysis
    _warns: bool = False
    """Whether its views raise their warnings. Those of a simulation's fits do not."""

    @property
    def coef(self) -> pd.Series:
        """psi by term: log ratios, or differences."""
        estimates = self._analysis.estimates
        return pd.Series(estimates.as_written[0], estimates.names, name="estimate", copy=True).reindex(self._terms)

    @property
    def se(self) -> pd.Series:
        """The standard error of each of `coef`."""
        return pd.Series(np.sqrt(np.diag(self.vcov)), self._terms, name="std_error")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of `coef`."""
        names = list(self._analysis.estimates.names)
        return pd.DataFrame(self._analysis.estimates.as_written[1], names, names, copy=True).reindex(
            self._terms, columns=self._terms
        )

    @property
    def notes(self) -> list[str]:
        """What was left out or changed on the way, with counts, and then the warnings."""
        return [*self._analysis.estimates.notes, *self.diagnostics().warnings]

    @property
    def nuisances(self) -> dict[str, Nuisance]:
        """By role, those that the estimator used."""
        sources, learners = self._analysis.source.nuisances, self._analysis.estimates.learners
        return {role: Nuisance(role, learner, sources[role]) for role, learner in learners.items()}

    def tidy(self, level: float = 0.95, exponentiate: bool = False, adjust: str | None = None) -> pd.DataFrame:
        """The coefficients, with tests and intervals.

        Args:
            exponentiate: Give the estimate and its interval as ratios. The error stays on the log scale.
            adjust: "bonferroni", "holm" or "max-t". The intervals then hold for all terms at once.
        """
        return self._whole(self._analysis.estimates.tidy(level, exponentiate, adjust))

    def effects(
        self,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Each category's ratio or difference, with its interval.

        Args:
            at: Modifiers to set, each to a value or a list of values. The others are averaged, on the scale of
                the coefficients, over the treated visits with their weights, or the treated subject-periods. A value
                outside their range warns. With lags, "delay" picks some delays, or "sum".
            by: Variables within whose levels to average.
        """
        return self._whole(effects_table(self._analysis.estimates, at, by, level, adjust))

    def impact(self, by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Observed against untreated totals, in the outcome's own units, by category and for all of them.

        The sums are over the subject-periods that were treated, or came within the lags after a treatment. For a fit
        per visit they are over the treated visits, so lost or gained visits are not counted.

        Args:
            by: "time", "region" or any column, for totals within each of its values.
        """
        return self._whole(impact_table(self._analysis.totals(by), self._analysis.estimates.scale, level))

    def placebo(self, periods: int = 4, *, level: float = 0.95) -> pd.DataFrame:
        """The "effect" on each of the periods before treatment, which should be none.

        The rows are by period and category, then each category's mean. The last has the p-value of the joint test.
        """
        kept, found = self._analysis.placebo(periods)
        for message in found if self._warns or self._analysis.live is None else ():
            warnings.warn(message, MzicWarning, stacklevel=2)
        return self._whole(placebo_table(kept, self._analysis.estimates.scale, level))

    def test(self, *hypothesis: str) -> pd.Series:
        """A joint F test of equations such as "cat[a] = cat[b]", and of whole terms such as "cat:hday"."""
        return wald_test(self._analysis.estimates, hypothesis)

    def summary(self, *, level: float = 0.95) -> Page:
        """Counts, totals, effects, coefficients, warnings and notes: text that a notebook shows as tables."""
        return summary_of(self._analysis, self.diagnostics().warnings, level)

    def diagnostics(self) -> Diagnostics:
        """The warnings, and tables on overlap, weights, balance, calibration, influence and confounding."""
        return self._analysis.diagnostics

    def margins(self) -> "Fit":
        """The fit with each ratio split into buying at all and the amount when buying."""
        return self._view("margins")

    def per_period(self) -> "Fit":
        """The fit per subject-period, lost or gained visits included. It assumes that `visit ~` is causal.

        For a doubly robust one, write `effect(per="period") ~ ...` in the spec instead.
        """
        return self._view("per_period")

    def sensitivity(self, strengths: Iterable[float] | None = None, *, level: float = 0.95) -> "Sensitivity":
        """The effects under hidden confounding of each strength, given on the scale of the coefficients."""
        return Sensitivity(*sensitivity_tables(self._analysis.estimates, strengths, level), self._analysis)

    def plot(self, kind: str = "forest", **options: Any) -> "Figure":
        """A matplotlib figure.

        Args:
            kind: Of the results, "forest", "impact", "delay", "event", "effect" or "heatmap". Of the data,
                "treatment", "visits", "outcomes" or "overlap".
        """
        from mzic.report.plots import plot

        return plot(self._analysis, kind, **options)

    def report(self, path: str | os.PathLike[str], *, level: float = 0.95) -> None:
        """Write one self-contained HTML page."""
        from mzic.report.document import write_report

        write_report(self._analysis, path, self._files, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, without any subject's data. `mzic.load` reads it."""
        write_digest(self._analysis.digest(), path, self._files)

    def __repr__(self) -> str:
        estimates = self._analysis.estimates
        return f"<mzic.Fit {estimates.view}: {len(estimates.names)} terms, {estimates.counts['visits']:,} visits>"

    @property
    def _terms(self) -> pd.Index:
        return every_term(self._analysis.estimates)

    def _whole(self, table: pd.DataFrame) -> pd.DataFrame:
        return with_every_category(table, self._analysis.estimates)

    @property
    def _files(self) -> tuple[str, ...]:
        """Those that the panel was read from, which no output may overwrite."""
        return state.sample.data.files if (state := self._analysis.live) else ()

    def _view(self, name: str) -> "Fit":
        view = self._analysis.view(name)
        for message in view.diagnostics.warnings if self._warns else ():
            if message not in self.diagnostics().warnings:
                warnings.warn(message, MzicWarning, stacklevel=3)
        return Fit(view, self._warns)


@frozen(eq=False, repr=False)
class Sensitivity:
    """The result of `Fit.sensitivity`.

    Attributes:
        table: `Fit.effects` at each strength.
        tipping: For each effect, the strengths at which the estimate reaches no effect (`to_null`) and at which
            its interval does (`to_doubt`; 0 if it already has). For ratios, the E-values of both.
    """

    table: pd.DataFrame
    tipping: pd.DataFrame
    _analysis: Analysis

    def at(self, strength: float) -> Fit:
        """The fit as it would be if hidden confounding had this strength."""
        return Fit(self._analysis.under_confounding(strength), warns=True)

    def plot(self) -> "Figure":
        """Each effect and its interval against the strength."""
        from mzic.report.plots import sensitivity_plot

        return sensitivity_plot(self._analysis.estimates, self.table)

    def __repr__(self) -> str:
        estimates = self._analysis.estimates
        heading = f"Strengths of {sensitivity_subject(estimates)} at which each conclusion tips"
        return "\n".join(filter(None, [heading, self.tipping.round(3).to_string(), caveat(estimates)]))

    def _repr_html_(self) -> str:
        said = escape(caveat(self._analysis.estimates))
        return str(self.tipping.round(3).to_html()) + f"<p>{said}</p>" * bool(said)


def load(path: str | os.PathLike[str]) -> Fit:
    """A fit that `Fit.save` wrote. The file is only data: nothing in it is run."""
    return Fit(Analysis.saved(read_digest(path)))


def analysis_of(fit: Fit) -> Analysis:
    """For the package's own use."""
    return fit._analysis
