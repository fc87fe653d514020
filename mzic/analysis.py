"""A fit as the package itself uses it. `Fit` is the user's view of one."""

from functools import cached_property

from attrs import evolve, frozen

from mzic.diagnostics import Findings, check_fit, check_view, gathered
from mzic.diagnostics.targets import targets_of
from mzic.errors import needs_data
from mzic.estimation.options import Options
from mzic.estimation.pipeline import Steps, estimate
from mzic.estimation.question import Question
from mzic.estimation.state import FitState, Influence
from mzic.estimation.views import VIEWS
from mzic.panel.data import Data
from mzic.parallel import one_thread
from mzic.results.digest import Diagnostics, Digest
from mzic.results.estimates import Estimates
from mzic.results.sensitivity import under_confounding


@frozen(eq=False)
class Analysis:
    """Estimates with their source: the state of a live fit, or what was saved of one. Diagnostics wait until asked."""

    estimates: Estimates
    source: FitState | Digest
    origin: "Analysis | None" = None
    """The fit that this is a reading of, whose diagnostics it shares."""
    influence: Influence | None = None
    """Of a view whose coefficients are not the origin's."""

    @classmethod
    def of(cls, question: Question, data: Data, options: Options, steps: Steps | None = None) -> "Analysis":
        with one_thread():
            return cls(*estimate(question, data, options, steps or Steps()))

    @classmethod
    def saved(cls, digest: Digest) -> "Analysis":
        return cls(digest.estimates, digest)

    def state(self, wanted_for: str) -> FitState:
        if isinstance(self.source, Digest):
            raise needs_data(wanted_for)
        return self.source

    @property
    def live(self) -> FitState | None:
        return None if isinstance(self.source, Digest) else self.source

    def view(self, name: str) -> "Analysis":
        """One of `VIEWS`."""
        with one_thread():
            estimates, influence = VIEWS[name](self.estimates, self.state(f"{name}()"))
        return Analysis(estimates, self.source, self, influence)

    def under_confounding(self, strength: float) -> "Analysis":
        return Analysis(under_confounding(self.estimates, strength), self.source, self)

    @property
    def diagnostics(self) -> Diagnostics:
        return self.source.diagnostics if isinstance(self.source, Digest) else gathered(self.findings)

    @cached_property
    def findings(self) -> Findings:
        state = self.state("diagnostics()")
        if self.origin is not None and self.influence is None:
            return self.origin.findings
        with one_thread():
            targets = targets_of(self.estimates)
            found = check_fit(state, targets) if self.origin is None else self.origin.findings
            return found | check_view(state, self.influence or state.solution.influence, targets)

    def digest(self) -> Digest:
        if isinstance(self.source, Digest):
            return evolve(self.source, estimates=self.estimates)
        with one_thread():
            tables = {role: each.table for role, each in self.source.nuisances.items()}
            return Digest.of(self.estimates, self.diagnostics, tables)
