"""Checks before any nuisance is fitted, so that a hopeless fit stops at once; and why a solver failed."""

from collections.abc import Iterator, Mapping

import numpy as np

from mzic.arrays import Bools
from mzic.backends.protocol import Learner
from mzic.engine.blip import BlipDesign
from mzic.engine.per_visit import PerVisit
from mzic.engine.scales import Scale
from mzic.errors import DataError, EstimationError, SpecError, counted, listing
from mzic.estimation.options import Options
from mzic.formula.layout import Layout
from mzic.nuisances import NUISANCES
from mzic.sample.clustering import Clustering
from mzic.sample.reading import level_groups
from mzic.sample.sample import Sample


def nuisances_needed(sample: Sample, options: Options, learners: Mapping[str, Learner]) -> list[str]:
    """Those that this estimator will use. Where every subject-period is a visit, nobody needs a weight."""
    formulas, method = sample.bound.spec.formulas, options.method
    roles = [role for role in NUISANCES if role in method.needs or (role in method.optional and role in formulas)]
    roles = [role for role in roles if role != "visit" or not sample.always_visits]
    if missing := [role for role in (*roles, "effect") if role not in formulas]:
        examples = {"effect": "effect ~ cat", "visit": "visit ~ treat + ..."}
        raise SpecError(
            f'estimator="{options.estimator}" needs a formula for {listing(missing)}. '
            f"Add a line such as `{examples.get(missing[0], f'{missing[0]} ~ ...')}` to the spec."
        )
    if "outcome" in roles and sample.bound.kind.continuous and not learners["outcome"].refits:
        raise SpecError(
            f"dose() cannot be combined with the outcome learner {learners['outcome'].name}: the equation needs "
            'the outcome model\'s derivative in the effect. Use "gam", or estimator="weighting".'
        )
    return roles


def check_outcomes(sample: Sample, scale: Scale) -> None:
    if scale.logarithmic and sample.data.negative:
        raise DataError(
            f"outcomes cannot be negative on the ratio scale, but are in {sample.data.negative}. If those are "
            "refunds, net them against their purchases, drop them, or make their absolute values a category; "
            'or use scale="difference".'
        )
    counts = sample.weights(sample.visits) > 0
    arms = {"any": counts}
    if not sample.bound.kind.continuous:
        arms = {name: counts & (sample.received == j) for j, name in enumerate(sample.treatment.titles)}
    for name, visits in arms.items():
        if not visits.any():
            raise EstimationError(f"no visit in the study is {name}, so treat never varies among visits. Check it.")
        positive = ((outcome > 0).any(where=visits) for outcome in sample.outcomes)
        never = [category for category, found in zip(sample.data.categories, positive, strict=True) if not found]
        if scale.logarithmic and never:
            raise EstimationError(
                f"category {listing(never)} is never positive in {name} visits, so it has no finite ratio. "
                "In the data, merge it with another category; or leave it out of `outcomes`."
            )


def check_clusters(clustering: Clustering, blip: BlipDesign, options: Options) -> None:
    """Raises if the clusters cannot give a variance."""
    clusters = min(clustering.ways, key=lambda way: way.count)
    has = f"cluster={clusters.name!r} gives {counted(clusters.count, 'cluster')}"
    needed = max(blip.places[:, 0].size + 1, 3)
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


def blame_levels(sample: Sample, layout: Layout, moments: PerVisit) -> None:
    """If a level of a modifier is why the equation has no root, say which. The reference has no term to name."""
    counted_in = moments.weights > 0
    for block in sorted(layout.blocks, key=lambda block: len(block.factors)):
        factors = [factor for factor in block.factors if factor.levels is not None and not factor.per_category]
        if not factors:
            continue
        names, member = level_groups(factors, sample.visits)
        for lack, visits in _needs(sample, moments, by_category=block.by_category):
            lacking = np.setdiff1d(member[counted_in], member[counted_in & visits])
            if 0 < len(lacking) < len(np.unique(member[counted_in])):
                raise EstimationError(
                    f"the effect cannot be estimated for {listing(names[each] for each in lacking)}: there, {lack}. "
                    f"Merge it with another level, or drop {block.title} from `effect ~`."
                )


def _needs(sample: Sample, moments: PerVisit, *, by_category: bool) -> Iterator[tuple[str, Bools]]:
    """The kinds of visit that every level must have, each with the words for its lack."""
    positive = {"any category": (moments.outcomes > 0).any(axis=0)}
    if by_category:
        positive = dict(zip(sample.data.categories, moments.outcomes > 0, strict=True))
    for arm, exposure, residual in zip(sample.treatment.titles[1:], moments.exposure, moments.residual, strict=False):
        treated = arm if len(moments.exposure) == 1 else f"under {arm}"
        yield f"no visit is {treated}", exposure != 0
        yield "no variation in treatment is left, since `treat ~` predicts it exactly", np.abs(residual) > 1e-4
        for name, bought in positive.items() if moments.scale.logarithmic else ():
            yield f"no visit that is {treated} has a positive outcome in {name}", (exposure != 0) & bought
            if (exposure == 0).any():
                yield f"no other visit has a positive outcome in {name}", (exposure == 0) & bought
