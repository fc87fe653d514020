"""What must hold before any nuisance is fitted, so that a hopeless fit stops at once and says why."""

from collections.abc import Mapping

import numpy as np

from mzic.backends.gam import Gam
from mzic.backends.protocol import Learner
from mzic.engine.effect import Effect
from mzic.engine.scales import Scale
from mzic.errors import DataError, EstimationError, SpecError, counted, listing
from mzic.formula.variables import Level
from mzic.options import Options
from mzic.sample.clusters import Clusters
from mzic.sample.sample import Study
from mzic.sample.variables import Column

_FEW_CLUSTERS = 10
_MOSTLY_SHARED = 0.2


def roles_to_learn(study: Study, options: Options, learners: Mapping[str, Learner]) -> tuple[list[str], list[str]]:
    """The nuisances that this estimator will use, and notes on that."""
    formulas, method, notes = study.bound.spec.formulas, options.method, []
    roles = [role for role in learners if role in method.needs or (role in method.optional and role in formulas)]
    if "visit" in roles and len(study.visits) == study.at_risk.sum():
        roles.remove("visit")
        notes += ["Every subject-period is a visit, so `visit ~` is not used."] * ("visit" in formulas)
    if missing := [role for role in (*roles, "effect") if role not in formulas]:
        examples = {"effect": "effect ~ cat", "visit": "visit ~ treat + ..."}
        raise SpecError(
            f'estimator="{options.estimator}" needs a formula for {listing(missing)}. '
            f"Add a line such as `{examples.get(missing[0], f'{missing[0]} ~ ...')}` to the spec."
        )
    if "outcome" in roles and study.bound.kind == "dose" and not isinstance(learners["outcome"], Gam):
        raise SpecError(
            f"dose() cannot be combined with the outcome learner {learners['outcome'].name}: the equation needs "
            'the outcome model\'s derivative in the effect. Use "gam", or estimator="weighting".'
        )
    if study.data.records and not study.bound.regional and 1 < len(study.data.regions) < len(study.data.subjects):
        notes.append(
            "treat differs between subjects of one region and period, so it counts as a treatment per subject."
        )
    if method.needs == ("treat", "visit") and (unscored := [r for r in roles if not learners[r].scored]):
        notes.append(f'Standard errors ignore the learning of {listing(unscored)}. Prefer estimator="dr".')
    if not all(options.variance.corrected and learners[role].scored for role in method.rests_on):
        notes.append(
            "No standard errors: this estimator's variance must allow for the outcome model, which needs "
            'vcov="jackknife" and a learner with scores, such as "gam".'
        )
    if unused := [name for name in study.bound.spec.unused if name != options.cluster]:
        notes.append(f"Defined, but used by no formula: {listing(unused)}.")
    return roles, notes


def check_outcomes(study: Study, scale: Scale) -> None:
    if scale.multiplies and study.data.negative:
        raise DataError(
            f"outcomes cannot be negative on the ratio scale, but are in {study.data.negative}. If those are "
            "refunds, net them against their purchases, drop them, or make their absolute values a category; "
            'or use scale="difference".'
        )
    counts = study.weights(study.visits) > 0
    arms = {"any": counts}
    if study.bound.kind != "dose":
        binary = study.bound.kind == "binary"
        names = ["untreated", "treated"] if binary else [f"treat = {study.arm_name(j)}" for j in range(len(study.arms))]
        arms = {name: counts & (study.treatment == j) for j, name in enumerate(names)}
    for name, visits in arms.items():
        if not visits.any():
            raise EstimationError(f"no visit in the study is {name}, so treat never varies among visits. Check it.")
        positive = ((outcome > 0).any(where=visits) for outcome in study.outcomes)
        never = [category for category, found in zip(study.data.categories, positive, strict=True) if not found]
        if scale.multiplies and never:
            raise EstimationError(
                f"category {listing(never)} is never positive in {name} visits, so it has no finite ratio. "
                "In the data, merge it with another category; or leave it out of `outcomes`."
            )


def check_timing(study: Study) -> list[str]:
    """Cautions for columns that exist only at visits: those are measured after the period's treatment."""
    records, late = study.data.records, set[str]()
    if records is not None and len(study.visits) < len(study.spells):
        between = np.ones(len(study.spells), dtype=bool)
        between[study.visits.spell] = False
        rows = study.spells.firsts()[between]
        columns = {
            leaf for v in study.bound.variables("outcome", "effect") for leaf in v.leaves if isinstance(leaf, Column)
        }
        late = {column.name for column in columns if np.isnan(rows.read(column)).mean() > 0.5}
    return [
        f"{name} is recorded only at visits, so this period's value comes after the treatment. If treatment can "
        f"change it, adjusting for it biases the effect. Use last({name})."
        for name in sorted(late)
    ]


def check_clusters(study: Study, clusters: Clusters, effect: Effect, options: Options) -> list[str]:
    """Raises if the clusters cannot give a variance, and returns cautions if it will be a doubtful one."""
    has = f"cluster={clusters.name!r} gives {counted(clusters.count, 'cluster')}"
    needed = max(effect.places[:, 0].size + 1, 3)
    if clusters.count < needed:
        raise EstimationError(
            f"{has}, but the variance needs at least {needed}: more than each category has terms, and more "
            "than 2. Choose a finer cluster=, or a smaller `effect ~`."
        )
    if options.variance.ordered and not clusters.in_time:
        raise SpecError(
            f'vcov="hac" cannot be combined with cluster={clusters.name!r}: its clusters must follow one another '
            'in time. Use cluster="time", or a calendar column such as the week.'
        )
    cautions = []
    if clusters.count <= max(effect.size, _FEW_CLUSTERS - 1):
        cautions.append(f"Only few clusters: {has}, for {counted(effect.size, 'term')}. The intervals are rough.")
    if shared := _shared_assignment(study, clusters):
        cautions.append(
            f"{shared}, but cluster={clusters.name!r} counts the shared shocks there as independent, so intervals "
            'may be too narrow. Try cluster="time".'
        )
    return cautions


def _shared_assignment(study: Study, clusters: Clusters) -> str | None:
    """How the clusters cut through subjects who got their treatment together, if they do."""
    in_period, in_cell = study.unshared
    inside = study.at_risk > 0
    if clusters.by_cell:
        period = np.flatnonzero(inside) % study.timeline.periods
        of_period = np.zeros(study.timeline.periods)
        of_period[period] = clusters.member[inside]
        if (of_period[period] == clusters.member[inside]).all():
            return None
    if in_period < _MOSTLY_SHARED:
        return "In each period the treatment is the same for all, or nearly all"
    if clusters.by_cell or study.at_risk.max() < 2:
        return None
    if in_cell < _MOSTLY_SHARED:
        return "In each region and period the treatment is the same for all, or nearly all"
    on_calendar = any(leaf.level is Level.CALENDAR for leaf in study.bound.treat.leaves)
    return "The treatment depends on the calendar, which subjects share" if on_calendar else None
