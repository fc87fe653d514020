"""What parallel trends asks of a spec, and when a treatment looks as if it needed that assumption."""

from collections.abc import Iterator, Mapping

import numpy as np

from mzic.backends.gam import Gam
from mzic.backends.protocol import Learner
from mzic.engine.clusters import Members
from mzic.engine.treatments import Binary
from mzic.errors import SpecError, counted, listing
from mzic.estimation.options import Options
from mzic.estimation.question import Question
from mzic.formula.variables import Variable
from mzic.sample.bound import BoundSpec
from mzic.sample.clustering import Clustering
from mzic.sample.history import History, Lagged, Streak
from mzic.sample.observed import Outcome
from mzic.sample.sample import Sample
from mzic.sample.shard import Assignments, Shard

_REFUSAL = 'estimator="did" cannot be combined with'
_LONG = 8
"""With fewer periods, a treatment that comes and goes at random often comes only once."""


def check_question(question: Question, sample: Sample, options: Options) -> None:
    bound, learner = sample.bound, question.learners["outcome"]
    if bound.kind is not Binary:
        raise SpecError(
            f"{_REFUSAL} {bound.kind.name}(): it takes a treatment of 0 or 1. Define one, as in `treat = x > 0`."
        )
    if bound.spec.lags is not None:
        raise SpecError(
            f"{_REFUSAL} lags. For the effect by time since the start, write `effect ~ cat*C(streak(treat))`."
        )
    if bound.spec.estimand.per == "visit":
        raise SpecError(f'{_REFUSAL} per="visit": its effect is per period, lost visits included. Leave per out.')
    if not isinstance(learner, Gam) or (options.folds or 1) > 1:
        what = "folds=" if isinstance(learner, Gam) else f"the outcome learner {learner.name}"
        raise SpecError(f"{_REFUSAL} {what}: it has an outcome model of its own. Leave that out.")
    if len(options.cluster_names) > 1 or options.variance.ordered:
        raise SpecError(f'{_REFUSAL} two-way clusters or vcov="hac": its clusters are whole units. Leave them out.')
    for role in ("outcome", "effect"):
        if found := _from_outcomes(bound, role):
            raise SpecError(
                f"{_REFUSAL} the history of outcomes or visits, which `{role} ~` has in {counted(len(found), 'term')}: "
                f"{listing(found)}. The treatment changes that history. Remove them: each unit's own level is "
                "allowed for already."
            )


def check_whole_units(sample: Sample, clustering: Clustering) -> None:
    """A unit's level is estimated from all its periods, so they must lie in one cluster."""

    def split(shard: Shard, clusters: Members) -> bool:
        if clusters.by_cell:
            cells = np.flatnonzero(shard.at_risk)
            inner, outer = cells // shard.spells.timeline.periods, clusters.member[cells]
        else:
            inner, outer = shard.spells.subject, clusters.member
        return bool(((np.diff(inner) == 0) & (np.diff(outer) != 0)).any()) or (regional and not clusters.by_cell)

    clusters, regional = clustering.ways[0], sample.bound.regional
    if any(sample.shards.gather(split, clusters.members)):
        noun = "region" if regional else "subject"
        raise SpecError(
            f"{_REFUSAL} cluster={clusters.name!r}, which cuts through the {noun}s that the treatment is assigned to. "
            f"Leave it out, or name a column that groups whole {noun}s."
        )


def rollout_advice(sample: Sample, learners: Mapping[str, Learner]) -> str:
    """A sentence with the call to use, if each unit starts at most once and they do not all start together."""

    def counts(own: Assignments) -> tuple[int, int, int]:
        steps = np.diff(own.values) * (np.diff(own.units) == 0)
        starts = own.units[1:][steps > 0]
        return len(starts), len(starts) - len(np.unique(starts)), int((steps < 0).sum())

    if sample.bound.kind is not Binary:
        return ""
    starts, again, ends = sample.assignments.sum(counts)
    if not starts or again or (ends and sample.timeline.periods < _LONG) or sample.unshared[0] < 1e-10:
        return ""
    plain = {"outcome": "outcome ~ 1", "effect": "effect ~ cat"}
    refused = [role for role in plain if _from_outcomes(sample.bound, role)]
    estimand = sample.bound.spec.estimand
    if estimand.scale:
        plain["effect"] = f"effect(scale='{estimand.scale}') ~ cat"
    refused += ["effect"] * (estimand.lags is not None or estimand.per == "visit")
    # Earlier treatment is 0 wherever a rollout is untreated, so the baseline could not learn such a term.
    refused += ["outcome"] * any(_from_treatment(sample.bound, each) for each in sample.bound.history("outcome"))
    changes = [f'"{plain[role]}"' for role in dict.fromkeys(refused)]
    other = not isinstance(learners.get("outcome", Gam()), Gam)
    update = ", ".join(changes + ['learners={"outcome": "gam"}'] * other)
    return (
        "The treatment looks like a rollout, in which each unit starts once. If untreated trends would have been "
        f'parallel, use model{f".update({update})" * bool(update)}.fit(panel, estimator="did").'
    )


def _from_treatment(bound: BoundSpec, history: History) -> bool:
    earlier = (leaf for leaf in history.of.leaves if isinstance(leaf, History))
    return bound.involves_treat(history.of) or any(_from_treatment(bound, each) for each in earlier)


def _from_outcomes(bound: BoundSpec, role: str) -> list[str]:
    factors = bound.factors.get(role, {}).values()
    return [factor.name for factor in factors if any(any(_visit_history(v)) for v in factor.variables)]


def _visit_history(variable: Variable) -> Iterator[bool]:
    for leaf in variable.leaves:
        if isinstance(leaf, Lagged | Streak):
            yield from _visit_history(leaf.of)
        else:
            yield isinstance(leaf, History | Outcome)
