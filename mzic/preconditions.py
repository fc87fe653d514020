"""What must hold before any nuisance is fitted, so that a hopeless fit stops at once and says why."""

from collections.abc import Iterator, Mapping

import numpy as np

from mzic.arrays import Bools
from mzic.backends.gam import Gam
from mzic.backends.protocol import Learner
from mzic.engine.effect import Effect
from mzic.engine.equation import Equation
from mzic.engine.scales import Scale
from mzic.errors import DataError, EstimationError, SpecError, counted, listing
from mzic.formula.layout import Layout
from mzic.options import Options
from mzic.sample.clusters import Clusters
from mzic.sample.reading import level_groups
from mzic.sample.sample import Study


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
    listed = study.bound.open.reshape(-1, study.timeline.periods).any(axis=1)
    empty = int((listed & (np.bincount(study.data.home, minlength=listed.size) == 0)).sum())
    if empty and "treat" in roles and study.bound.regional:
        notes.append(f"The calendar has {counted(empty, 'region')} without subjects. `treat ~` learns from them too.")
    if method.needs == ("treat", "visit") and (unscored := [r for r in roles if not learners[r].scored]):
        notes.append(f'Standard errors ignore the learning of {listing(unscored)}. Prefer estimator="dr".')
    if not all(options.variance.corrected and learners[role].scored for role in method.rests_on):
        notes.append(
            "No standard errors: this estimator's variance must allow for the outcome model, which needs "
            'vcov="jackknife" and a learner with scores, such as "gam".'
        )
    if unused := [name for name in study.bound.spec.unused if name not in options.cluster_names]:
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


def check_clusters(clusters: Clusters, effect: Effect, options: Options) -> None:
    """Raises if the clusters cannot give a variance."""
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


def blame_levels(study: Study, layout: Layout, equation: Equation) -> None:
    """If a level of a modifier is why the equation has no root, say which. The reference has no term to name."""
    counted_in = equation.weights > 0
    for block in sorted(layout.blocks, key=lambda block: len(block.factors)):
        factors = [factor for factor in block.factors if factor.levels is not None and not factor.per_category]
        if not factors:
            continue
        names, member = level_groups(factors, study.visits)
        for lack, visits in _needs(study, equation, by_category=block.by_category):
            lacking = np.setdiff1d(member[counted_in], member[counted_in & visits])
            if 0 < len(lacking) < len(np.unique(member[counted_in])):
                raise EstimationError(
                    f"the effect cannot be estimated for {listing(names[each] for each in lacking)}: there, {lack}. "
                    f"Merge it with another level, or drop {block.title} from `effect ~`."
                )


def _needs(study: Study, equation: Equation, *, by_category: bool) -> Iterator[tuple[str, Bools]]:
    """The kinds of visit that every level must have, each with the words for its lack."""
    positive = {"any category": (equation.outcomes > 0).any(axis=0)}
    if by_category:
        positive = dict(zip(study.data.categories, equation.outcomes > 0, strict=True))
    for block, (exposure, residual) in enumerate(zip(equation.exposure, equation.residual, strict=True)):
        treated = "treated" if len(equation.exposure) == 1 else f"under treat = {study.arm_name(block + 1)}"
        yield f"no visit is {treated}", exposure != 0
        yield "no variation in treatment is left, since `treat ~` predicts it exactly", np.abs(residual) > 1e-4
        for name, bought in positive.items() if equation.scale.multiplies else ():
            yield f"no visit that is {treated} has a positive outcome in {name}", (exposure != 0) & bought
            if (exposure == 0).any():
                yield f"no other visit has a positive outcome in {name}", (exposure == 0) & bought
