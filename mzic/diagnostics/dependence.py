"""Whether the clusters are many and independent, as the variance assumes."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from mzic.arrays import Bools, Floats, Ints, solve_scaled
from mzic.diagnostics.overlap import Finding, assignment_residuals
from mzic.errors import MzicError, listing
from mzic.results.evidence import Evidence


def influence(evidence: Evidence) -> Finding:
    effect, clusters = evidence.root.equation.effect, evidence.clusters
    squares = evidence.influence**2
    if np.isnan(squares).any():
        return pd.DataFrame(), []
    variance = np.maximum(squares.sum(axis=0), 1e-300)
    moved, visit = _largest_visits(evidence)
    table = pd.DataFrame(
        {
            "cluster_share": squares.max(axis=0) / variance,
            "cluster": [clusters.labels[g] for g in squares.argmax(axis=0)],
            "visit_share": np.minimum(moved**2 / variance, 1),
            "visit": [evidence.study.visits.describe(int(each)) for each in visit],
        },
        pd.Index(effect.names, name="term"),
    )
    # With few clusters one often has half the variance by chance; this is what chance gives once in 100 fits.
    usual = max(special.betaincinv(0.5, (clusters.count - 1) / 2, 1 - 0.01 / clusters.count / effect.size), 0.5)
    # Warnings are saved and handed on, so they say when and where, but never who.
    study, warnings = evidence.study, []
    regional = clusters.by_cell and len(study.data.regions) < len(study.data.subjects)
    for what in ("cluster", "visit"):
        shares = table[f"{what}_share"].to_numpy()
        worst = int(shares.argmax())
        where = f", {clusters.name} {table['cluster'].iloc[worst]}," * regional
        if what == "visit":
            where = f", at time {study.visits.when(int(visit[worst]))},"
        if shares[worst] > usual:
            warnings.append(
                f"One {what}{where} drives {listing(table.index[shares > usual])}: it makes up most of the variance. "
                'Check it for errors; fit.diagnostics().tables["influence"] names it.'
            )
    return table, warnings


def _largest_visits(evidence: Evidence) -> tuple[Floats, Ints]:
    """For each term, the most that leaving out one outcome of one visit would move it, and that visit."""
    root, equation = evidence.root, evidence.root.equation
    effect = equation.effect
    inverse = solve_scaled(root.value_and_slope[1], np.eye(effect.size))
    largest, where, terms = (
        np.zeros(effect.size),
        np.zeros(effect.size, dtype=np.int64),
        np.arange(effect.size),
    )
    for k, columns in enumerate(effect.columns):
        error, slope, places = (
            root.error(k),
            equation.scale.slope(root.removed(k)),
            effect.places[:, k].ravel(),
        )
        # Only the visits with the largest terms in the equation or in J can be the answer.
        size = np.abs(equation.instrument).sum(axis=0) * (np.abs(error) + slope * equation.exposure.any(axis=0))
        size *= np.abs(columns) @ np.abs(inverse[places, places].reshape(len(equation.exposure), -1)).max(axis=0) ** 0.5
        visits = np.argpartition(size, -min(len(size), 2_000))[-2_000:]
        left, right = (
            (each[:, visits].T[:, :, None] * columns[visits, None]).reshape(len(visits), -1)
            for each in (equation.instrument, equation.exposure)
        )
        direction = left @ inverse[:, places].T
        leverage = np.einsum("ij,ij->i", direction[:, places], right) * slope[visits]
        moved = np.abs(direction * (error[visits] / np.maximum(1 - leverage, 1e-6))[:, None])
        best = moved.argmax(axis=0)
        better = moved[best, terms] > largest
        largest[better], where[better] = moved[best, terms][better], visits[best[better]]
    return largest, where


def serial(evidence: Evidence) -> Finding:
    """Between consecutive periods of one region or subject that lie in different clusters."""
    residuals, rows, clusters = (
        assignment_residuals(evidence),
        evidence.study.assignments[0],
        evidence.clusters,
    )
    if residuals is None or not clusters.holds(rows):
        return pd.DataFrame(), []
    unit = rows.region if rows.subjects is None else rows.subject
    following = (np.diff(unit) == 0) & (np.diff(rows.period) == 1)
    apart = following & (np.diff(clusters.of(rows)) != 0)
    products = (residuals[:-1] * residuals[1:])[apart].sum(axis=1)
    if not products.any():
        return pd.DataFrame(), []
    correlation = products.sum() / np.sqrt((residuals[:-1][apart] ** 2).sum() * (residuals[1:][apart] ** 2).sum())
    table = pd.DataFrame({"pairs": len(products), "correlation": correlation}, ["lag 1"])
    if correlation < 0.15 or products.sum() < 3.5 * np.linalg.norm(products):
        return table, []
    switches = following & (np.diff(evidence.study.assigned) != 0)
    if switches.sum() < 3 * len(np.unique(unit)):
        whose = "region" if rows.subjects is None else "subject"
        remedy = f'Use cluster="{whose}", and read the result as a comparison of {whose}s.'
        if evidence.study.unshared[0] < 1e-10:
            remedy = "It is the same everywhere, so it cannot be told from anything else that changed at those times."
        return table, [
            f"Few assignments: the treatment seldom or never changes within a {whose}, so periods are not separate "
            f"trials of it, and the intervals are too narrow. {remedy}"
        ]
    if evidence.options.variance.ordered:
        return table, []
    remedy = 'Add lag(treat) to `treat ~`, or use vcov="hac".'
    if column := _holding_treatment(evidence, switches):
        remedy = f'It changes only when {column} does: use cluster="{column}".'
    elif (run := np.gcd.reduce(np.diff(np.unique(rows.period[1:][switches])), initial=0)) > 1:
        remedy = (
            f"It changes only every {run} periods: add a calendar column that numbers those runs, and cluster= by it."
        )
    return table, [
        f"Serial correlation: treat - pi has a correlation of {correlation:.2f} from one period to the next, but the "
        f"clusters treat periods as independent, so intervals may be too narrow. {remedy}"
    ]


def _holding_treatment(evidence: Evidence, switches: Bools) -> str | None:
    """The calendar column of time alone, such as the week, with the longest runs in which treatment never changes."""
    study, found = evidence.study, {}
    rows, periods = study.assignments[0], study.timeline.periods
    for name in study.data.calendar.names:
        with suppress(MzicError):
            values = pd.factorize(study.data.calendar.values(name))[0]
            by_period = values.reshape(-1, periods).max(axis=0)
            changes = np.diff(values[rows.cell]) != 0
            runs = 1 + np.count_nonzero(np.diff(by_period))
            in_runs = (values[rows.cell] == by_period[rows.period]).all() and runs == len(set(by_period))
            if in_runs and 3 <= runs < periods and not (switches & ~changes).any():
                found[name] = runs
    return min(found, key=found.__getitem__, default=None)
