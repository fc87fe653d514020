"""The placebo of parallel trends: an indicator for each of the periods before a unit starts, in the fit of h."""

import numpy as np
import pandas as pd
from attrs import evolve

from mzic.arrays import Ints
from mzic.design import Design
from mzic.engine.blip import Terms
from mzic.engine.per_period import PerPeriod
from mzic.engine.runs import Product
from mzic.errors import EstimationError
from mzic.estimation.blip_design import Blip, equation_parts
from mzic.estimation.pipeline import Steps
from mzic.estimation.placebo import kept
from mzic.estimation.state import FitState
from mzic.sample.periods import PeriodSample
from mzic.sample.shard import Assignments
from mzic.sample.stretches import Stretches, keys_of


def before_start(state: FitState, periods: int) -> tuple[pd.DataFrame, list[str]]:
    """From the untreated subject-periods alone. A unit's first has no indicator, and so remains as a reference."""
    sample, old, regional = state.sample, state.blip.periods, state.sample.bound.regional
    assert old is not None
    leads = sample.assignments.map(_leads, periods, regional)
    if not (reach := max(leads.gather(lambda each: int(each[1].max(initial=0))))):
        raise EstimationError(
            "no unit has two untreated periods before it starts, so there is no trend before it to test."
        )
    count, names = reach * len(sample.data.categories), sample.data.categories
    titles = [f"the placebo of {name} at period {-ahead}" for ahead in range(1, reach + 1) for name in names]
    terms = Terms(np.arange(count).reshape(reach, -1).T[None], titles)
    runs = (
        old.stretches
        if regional
        else old.stretches.map(lambda own, each: own.cut_at_keys(np.union1d(each[0], each[0] + 1)), leads)
    )
    rows = PeriodSample.of(sample, runs)
    rows = rows.weighted(rows.reference)
    ahead = runs.map(_ahead, leads, regional)

    def columns(own: Stretches, values: Ints) -> list[Design]:
        marks, cells = 1.0 * (values[:, None] == np.arange(1, reach + 1)), len(own.firsts.timeline.data.listed)
        calendar, others = (
            (marks, np.empty((len(own), 0))) if regional else (np.empty((cells, 0)), np.asfortranarray(marks))
        )
        return [Design(calendar, own.firsts.cell, others, np.full(reach, regional), np.zeros(reach))] * len(names)

    def exposed(part: PerPeriod, values: Ints) -> PerPeriod:
        marks = (values > 0).astype(float)
        exposure = [Product(shared=marks) if regional else Product(own=marks)]
        return evolve(part, exposure=exposure, residual=exposure, learns_from_exposed=True)

    scale, outcome = state.root.equation.scale, state.nuisances["outcome"]
    parts = equation_parts(rows, scale, terms, runs.map(columns, ahead)).map(exposed, ahead)
    model = outcome.learn(evolve(outcome.task, periods=(rows, parts)))
    solution = Steps().solution(
        sample, Blip(state.blip.layout, terms, parts, rows), scale, state.options.method, {"outcome": model}
    )
    df = solution.term_df(state.clusters, state.options.variance)
    found = solution.root.psi, state.covariance(solution.influence), np.full(count, np.inf) if df is None else df
    return kept([{"category": name} for name in names], *found, [True] * reach), []


def _leads(own: Assignments, periods: int, regional: bool) -> tuple[Ints, Ints]:
    """The cells, or the subject-periods, just before each unit's first treatment; and by how many periods."""
    units, keys = own.units, own.rows.cell if regional else keys_of(own.rows)
    treated = np.flatnonzero((own.values != 0) & (own.weights > 0))
    starts = treated[np.unique(units[treated], return_index=True)[1]]
    counts = np.flatnonzero(own.weights > 0)
    first = keys[counts[np.searchsorted(units[counts], units[starts])]]
    ahead = np.arange(periods, 0, -1)
    before = keys[starts, None] - ahead
    usable = before > first[:, None]
    return before[usable], np.broadcast_to(ahead, before.shape)[usable]


def _ahead(runs: Stretches, leads: tuple[Ints, Ints], regional: bool) -> Ints:
    """For each cell, or each run, how many periods it is before the start. It is 0 if it has no indicator."""
    found = np.zeros(len(runs.firsts.timeline.data.listed) if regional else len(runs), dtype=np.int64)
    places = leads[0] if regional else runs.find(leads[0])
    found[places[places >= 0]] = leads[1][places >= 0]
    return found
