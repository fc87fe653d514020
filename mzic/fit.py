"""Fit: the result of `Model.fit`. Each method hands over to the module that does its job."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from mzic.diagnostics import Diagnostics, Findings, check_fit, check_view, gathered
from mzic.diagnostics.targets import targets_of
from mzic.diagnostics.terms import misread_words
from mzic.errors import MzicWarning, SpecError
from mzic.parallel import one_thread
from mzic.results import effects, hypotheses, tables, views
from mzic.results.averages import Averages, FromData, Stored
from mzic.results.evidence import Evidence, Influence
from mzic.results.nuisance import Nuisance, needs_data
from mzic.results.ranges import range_of
from mzic.results.record import Record
from mzic.results.sensitivity import Sensitivity, sensitivity_of
from mzic.results.summary import Page, summary_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@frozen(eq=False)
class Digest:
    """What is worked out from the data before they are let go."""

    averages: Stored
    diagnostics: Diagnostics
    coefficients: Mapping[str, pd.DataFrame | None]
    ranges: Mapping[str, list[float]]


@frozen(eq=False, repr=False)
class Fit:
    """A fitted model. It comes from `Model.fit` or `mzic.load`."""

    _record: Record
    _source: Evidence | Digest
    _influence: Influence | None = None
    """Of a view, whose coefficients are not the root's."""
    _diagnosed: bool = False
    """Whether its views raise their warnings. Those of a simulation's fits do not."""
    _origin: "Fit | None" = None
    """The fit that this one is a reading of."""

    @property
    def coef(self) -> pd.Series:
        """psi by term: log ratios, or differences."""
        return pd.Series(self._record.as_written[0], self._terms, name="estimate", copy=True)

    @property
    def se(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._record.as_written[1])), self._terms, name="std_error")

    @property
    def vcov(self) -> pd.DataFrame:
        return pd.DataFrame(self._record.as_written[1], self._terms, self._terms, copy=True)

    @property
    def notes(self) -> list[str]:
        """What was left out or changed on the way, with counts, and then the warnings."""
        return [*self._record.notes, *self.diagnostics().warnings]

    @property
    def nuisances(self) -> dict[str, Nuisance]:
        """By role, those that the estimator used."""
        sources = self._source.learned if isinstance(self._source, Evidence) else self._source.coefficients
        return {role: Nuisance(role, learner, sources[role]) for role, learner in self._record.learners.items()}

    def tidy(self, level: float = 0.95, exponentiate: bool = False, adjust: str | None = None) -> pd.DataFrame:
        """The coefficients, with tests and intervals.

        Args:
            exponentiate: Give the estimate and its interval as ratios. The error stays on the log scale.
            adjust: "bonferroni", "holm" or "max-t". The intervals then hold for all terms at once.
        """
        record = self._record
        if exponentiate and not record.ratios:
            raise SpecError('exponentiate=True cannot be combined with scale="difference": those are no logarithms.')
        options: dict[str, Any] = {"level": level, "exponentiate": exponentiate, "adjust": adjust}
        return tables.tidy(self._terms, *record.as_written, record.freedom, **options)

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
                the coefficients, over the treated visits with their weights.
            by: Variables within whose levels to average.
        """
        groups: effects.Groups = [({}, self._averages, None)]
        if by:
            groups = effects.groups_by(self._data("effects(by=)"), [by] if isinstance(by, str) else list(by))
            for message in misread_words(self._data("effects(by=)").study.data, [by] if isinstance(by, str) else by):
                warnings.warn(message, MzicWarning, stacklevel=2)
            if not effects.modifiers(self._record):
                message = "`effect ~` has no modifier, so every group gets the same effect. Add by='s variable to it."
                warnings.warn(message, MzicWarning, stacklevel=2)
        with one_thread():
            return effects.effects_table(self._record, groups, {} if at is None else at, level, adjust)

    def test(self, *hypothesis: str) -> pd.Series:
        """A joint F test of equations such as "cat[a] = cat[b]", and of whole terms such as "cat:hday"."""
        return hypotheses.wald_test(self._record, hypothesis)

    def summary(self) -> Page:
        """Counts, effects, coefficients, warnings and notes: text that a notebook shows as tables."""
        return summary_of(self._record, self.effects(), self.tidy(), self.diagnostics().warnings)

    def diagnostics(self) -> Diagnostics:
        """Tables on overlap, weights, balance, calibration, influence and serial correlation, and warnings."""
        return self._diagnostics

    def margins(self) -> "Fit":
        """The fit with each ratio split into buying at all and the amount when buying."""
        with one_thread():
            return self._view(*views.margins(self._record, self._data("margins()")))

    def per_period(self) -> "Fit":
        """The fit per subject-period, lost or gained visits included. It assumes that `visit ~` is causal."""
        with one_thread():
            return self._view(*views.per_period(self._record, self._data("per_period()")))

    def sensitivity(self, strengths: Iterable[float] | None = None, *, level: float = 0.95) -> Sensitivity:
        """The effects under hidden confounding of each strength, given on the scale of the coefficients."""
        return sensitivity_of(self, strengths, level)

    def plot(self, kind: str = "forest", **options: Any) -> "Figure":
        """A matplotlib figure: "forest", "heatmap", "effect", "treatment", "visits", "outcomes" or "overlap"."""
        from mzic.report.plots import plot

        return plot(self, kind, **options)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from mzic.report import write_report

        write_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, without any subject's data. `mzic.load` reads it."""
        from mzic.results.storage import save

        save(self._record, self._digest(), path, self._inputs)

    def __repr__(self) -> str:
        counts = self._record.counts
        return f"<mzic.Fit {self._record.view}: {len(self._record.names)} terms, {counts['visits']:,} visits>"

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._record.names, name="term")

    @cached_property
    def _averages(self) -> Averages:
        return FromData(self._source) if isinstance(self._source, Evidence) else self._source.averages

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        if isinstance(self._source, Digest):
            return self._source.diagnostics
        return gathered(self._findings)

    @cached_property
    def _findings(self) -> Findings:
        evidence = self._data("diagnostics()")
        if self._origin is not None and self._influence is self._origin._influence:
            return self._origin._findings
        with one_thread():
            targets = targets_of(self._record, self._averages)
            found = check_fit(evidence, targets) if self._origin is None else self._origin._findings
            return found | check_view(evidence, self._influence or evidence.influence, targets)

    def _view(self, record: Record, influence: Influence) -> "Fit":
        """If this fit has been diagnosed, so is the view, and what is new is raised."""
        view = Fit(record, self._source, influence, self._diagnosed, self)
        for message in view.diagnostics().warnings if self._diagnosed else ():
            if message not in self.diagnostics().warnings:
                warnings.warn(message, MzicWarning, stacklevel=3)
        return view

    def _data(self, wanted_for: str) -> Evidence:
        if isinstance(self._source, Digest):
            raise needs_data(wanted_for)
        return self._source

    def _with(self, record: Record) -> "Fit":
        return evolve(self, record=record, origin=self)

    @property
    def _inputs(self) -> tuple[str, ...]:
        """The files that the panel was read from."""
        return self._source.study.data.files if isinstance(self._source, Evidence) else ()

    def _detached(self) -> "Fit":
        return Fit(self._record, self._digest())

    def _digest(self) -> Digest:
        if isinstance(self._source, Digest):
            return self._source
        with one_thread():
            averages = Stored.of(self._record, self._averages)
        coefficients = {role: nuisance._coefficients() for role, nuisance in self.nuisances.items()}
        ranges = {name: self._range(name) for name in effects.modifiers(self._record)}
        return Digest(averages, self.diagnostics()._anonymous(), coefficients, ranges)

    def _range(self, modifier: str) -> list[float]:
        source = self._source
        return source.ranges[modifier] if isinstance(source, Digest) else range_of(self._record, source, modifier)
