"""Whether a fit is to be trusted. Each check gives warnings in plain words, and some give a table."""

from mzic.diagnostics import balance, calibration, confounding, dead_terms, dependence, idle, outliers, overlap, timing
from mzic.diagnostics.finding import Finding
from mzic.diagnostics.targets import Targets
from mzic.estimation.state import FitState, Influence
from mzic.results.digest import TABLES, Diagnostics

Findings = dict[str, Finding]


def check_fit(state: FitState, targets: Targets) -> Findings:
    """Most serious first: what may bias the estimate, then what makes its interval too narrow, then what is thin."""
    return {
        "names": dead_terms.names(state),
        "comparisons": dead_terms.comparisons(state),
        "unlearned": dead_terms.levels(state),
        "late": timing.measured_at_visits(state),
        "mediators": timing.mediators(state),
        "confounding": confounding.omitted(state, targets),
        "idle": idle.calendar_rows(state, targets),
        "balance": balance.covariates(state, targets),
        "calibration": calibration.nuisances(state, targets),
        "serial": Finding([]),
        "clusters": dependence.few_clusters(state),
        "overlap": overlap.arms(state),
        "information": overlap.information(state),
        "influence": outliers.influence(state),
        "weights": balance.weights(state),
    }


def check_view(state: FitState, influence: Influence, targets: Targets) -> Findings:
    """The checks that depend on which estimates are reported."""
    return {"serial": dependence.clusters(state, influence, targets)}


def gathered(findings: Findings) -> Diagnostics:
    warnings = tuple(warning for each in findings.values() for warning in each.warnings)
    return Diagnostics(warnings, {name: findings[name].table for name in TABLES})
