"""Model.fit: the one place where the stages meet."""

import os
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar, cast

import numpy as np
from attrs import evolve, field, frozen

from mzic.arrays import Floats
from mzic.backends import nuisances
from mzic.backends.nuisances import Baseline, Learned, Plan
from mzic.backends.protocol import Fitted
from mzic.backends.registry import resolve
from mzic.backends.unlearned import unlearned
from mzic.engine.effect import Effect
from mzic.engine.equation import Equation, Evaluation
from mzic.engine.influence import Correction, cluster_sums, of_pooled_mean
from mzic.engine.scales import SCALES, Scale
from mzic.engine.solver import solve
from mzic.engine.treatments import Arms, Dose, Treatment
from mzic.engine.variance import Sandwich
from mzic.errors import EstimationError, MzicWarning, SpecError
from mzic.fit import Fit
from mzic.formula.layout import Layout
from mzic.formula.spec import Spec, parse, read_text
from mzic.options import Options, choice
from mzic.panel.panel import Panel
from mzic.parallel import one_thread
from mzic.preconditions import blame_levels, check_clusters, check_outcomes, roles_to_learn
from mzic.progress import Progress, progress_bar
from mzic.results.evidence import Evidence, effect_design
from mzic.results.record import record_of
from mzic.sample.clusters import Clustering, Clusters
from mzic.sample.sample import Study

Kept = TypeVar("Kept")
Shared = dict[Hashable, Any]
"""The stages of fits to one panel, each under a key of all that it depends on. Clusters stand for their sample."""


@frozen(init=False, repr=False)
class Model:
    """A spec, with its learners and scale. Syntax is checked here, and names when it is fitted.

    Args:
        text: The spec, in one string or several.
        learners: Maps "treat", "visit" and "outcome" to a name, an estimator, a number or `Known` values.
        scale: "ratio" or "difference".
    """

    _spec: Spec
    _learners: dict[str, Any] = field(hash=False)
    scale: str

    def __init__(self, *text: str, learners: Mapping[str, Any] | None = None, scale: str = "ratio") -> None:
        if learners is not None and not isinstance(learners, Mapping):
            raise SpecError('learners= maps roles to learners, as in learners={"outcome": "boosting"}.')
        resolve(learners or {})
        choice("scale", scale, SCALES)
        self.__attrs_init__(parse(*text), dict(learners or {}), scale)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Model":
        """The model in a `.mzic` file."""
        text = read_text(Path(path))
        try:
            return cls(text)
        except SpecError as error:
            raise SpecError(f"{path}, {error}") from None

    @property
    def learners(self) -> Mapping[str, Any]:
        """The learners that were given. Any other role has its default."""
        return MappingProxyType(self._learners)

    def update(self, *text: str, learners: Mapping[str, Any] | None = None) -> "Model":
        """A copy with these statements, and these roles' learners, replaced or added."""
        change = Model(*text, learners=learners)
        updated = object.__new__(Model)
        updated.__attrs_init__(self._spec | change._spec, self._learners | change._learners, self.scale)
        return updated

    def __str__(self) -> str:
        return str(self._spec)

    def __repr__(self) -> str:
        learners = f", learners={self._learners!r}" * bool(self._learners)
        return f'Model("""\n{self}\n"""{learners}{f", scale={self.scale!r}" * (self.scale != "ratio")})'

    def fit(
        self,
        panel: Panel,
        *,
        estimator: str = "dr",
        cluster: str | Sequence[str] | None = None,
        vcov: str = "jackknife",
        folds: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Fit:
        """Estimate the effect.

        Args:
            estimator: "dr", "weighting", "outcome" or "naive".
            cluster: "time", "region", "subject", or a calendar or subject column. By default periods for a
                regional treatment, and subjects otherwise. A list of two gives two-way clusters.
            vcov: "jackknife", "sandwich" or "hac".
            folds: For cross-fitting. None lets each learner decide, and 1 turns it off.
            seed: For the folds, and for learners that are random.
            progress: Whether to show a bar. By default, on a terminal or in a notebook after two seconds.
        """
        if not isinstance(panel, Panel):
            raise SpecError(f"fit() takes a mzic.Panel, not {type(panel).__name__}. See Panel and Panel.from_periods.")
        options = Options(estimator, cluster, vcov, folds, seed)
        with progress_bar(len(panel.categories) + 6, "history", progress) as bar:
            fit = evolve(fit_sharing(self, panel, options, {}, bar), diagnosed=True)
            bar.stage("diagnostics")
            found = fit.diagnostics().warnings
        for caution in found:
            warnings.warn(caution, MzicWarning, stacklevel=2)
        return fit


def fit_sharing(model: Model, panel: Panel, options: Options, shared: Shared, bar: Progress | None = None) -> Fit:
    """Fit, taking from `shared` what earlier fits have done already, and adding to it."""
    own = (f"{role} ~ {formula}" for role, each in resolve(model.learners).items() if (formula := each.formula()))
    spec = model._spec | parse(*own)
    with one_thread():
        study = _once(shared, spec, lambda: Study.of(spec, panel._data))
        return _estimate(model, options, shared, study, bar or Progress())


def _estimate(model: Model, options: Options, shared: Shared, study: Study, bar: Progress) -> Fit:
    scale, learners, formulas = SCALES[model.scale], resolve(model.learners), study.bound.spec.formulas

    # What is to be estimated, and whether these data can.
    roles, notes = roles_to_learn(study, options, learners)
    treatment = _treatment(study)
    check_outcomes(study, scale)
    layout, effect = _once(shared, (study.sample, formulas["effect"]), lambda: effect_design(study))
    clustering = _once(shared, (study.sample, options.cluster), lambda: Clustering.named(study, options.cluster_names))
    clusters = clustering.ways[0]
    for way in clustering.ways:
        check_clusters(way, effect, options)
    bar.tick()

    # The nuisances.
    learned: dict[str, Learned] = {}
    for role in roles:
        bar.stage(f"{role} model")
        folds = options.folds or (nuisances.DEFAULT_FOLDS if learners[role].overfits else 1)
        plan = Plan(role, learners[role], study, clusters, folds, options.seed)
        target = (scale, study.buying) if role == "outcome" else None
        key = formulas[role], learners[role], clusters, folds, options.seed, target
        learned[role] = _once(shared, key, partial(_learn, plan, treatment, scale, bar))

    # The equation's root.
    bar.stage("effect")
    problem = effect, scale, study.buying, options.estimator, *learned.values()
    equation = partial(_equation, study, scale, effect, treatment, options, learned)
    root = _once(shared, problem, lambda: _root(study, layout, equation(), learned))
    if root.curves:
        learned["outcome"] = cast(Baseline, learned["outcome"]).replaced(cast(list[Fitted], root.curves))
    bar.tick()

    # Each cluster's influence on it.
    bar.stage("variance")
    influence = _once(shared, (problem, "influence"), lambda: cache(partial(_influence, study, root, options, learned)))
    again = partial(_estimate, model, options, shared, bar=Progress())
    evidence = Evidence(study, clustering, learned, layout, root, influence, options, again)
    record = record_of(evidence, str(model), notes)
    bar.tick()
    return Fit(record, evidence)


def _root(study: Study, layout: Layout, equation: Equation, learned: dict[str, Learned]) -> Evaluation:
    try:
        return solve(equation)
    except EstimationError as error:
        blame_levels(study, layout, equation)
        causes = unlearned(learned, equation.residual, equation.weights)
        raise EstimationError(" ".join([str(error), *causes])) from None


def _treatment(study: Study) -> Treatment:
    if study.bound.kind == "dose":
        return Dose(float(np.average(study.treatment, weights=study.weights(study.visits))))
    return Arms(len(study.arms) - 1)


def _learn(plan: Plan, treatment: Treatment, scale: Scale, bar: Progress) -> Learned:
    if plan.role == "outcome":
        reference = treatment.reference(plan.study.treatment)
        return nuisances.learn_baseline(plan, reference, "amount" if scale.multiplies else "number", bar.tick)
    learned = nuisances.learn_propensity(plan) if plan.role == "treat" else nuisances.learn_visits(plan)
    bar.tick()
    return learned


def _equation(
    study: Study, scale: Scale, effect: Effect, treatment: Treatment, options: Options, learned: dict[str, Learned]
) -> Equation:
    """A nuisance that the estimator does not use has pi = 0, w = 1 or h = 0."""
    exposure, weights = treatment.exposure(study.treatment), study.weights(study.visits)
    equation = Equation(scale, effect, study.outcomes, exposure, exposure, weights, None)
    if options.method.pooled:
        equation = evolve(equation, residual=exposure - np.average(exposure, axis=1, weights=weights, keepdims=True))
    if "treat" in learned:
        equation = evolve(equation, residual=exposure - treatment.expected(learned["treat"].predictions))
    if "visit" in learned:
        equation = evolve(equation, weights=weights * np.exp(learned["visit"].predictions[0]))
    if isinstance(outcome := learned.get("outcome"), Baseline):
        equation = evolve(equation, baseline=outcome.refit if treatment.moves_baseline else outcome.predictions)
    return equation


def _influence(
    study: Study,
    root: Evaluation,
    options: Options,
    learned: dict[str, Learned],
    clusters: Clusters,
    variance: Sandwich,
) -> Floats:
    clusters = clusters.without_gaps() if variance.ordered else clusters
    member, corrections = clusters.of(study.visits), dict[str, Correction]()
    if variance.corrected:
        corrections = {role: found for role, each in learned.items() if (found := each.influence(clusters))}
        if options.method.pooled:
            corrections["treat"] = of_pooled_mean(root.equation.residual, root.equation.weights, member, len(clusters))
    if variance.reported and not corrections.keys() >= set(options.method.rests_on):
        return np.full((len(clusters), len(root.psi)), np.nan)
    sums = cluster_sums(root, member, len(clusters), corrections)
    return variance.influence(root, sums, member, clusters.labels)


def _once(shared: Shared, key: Hashable, make: Callable[[], Kept]) -> Kept:
    if key not in shared:
        shared[key] = make()
    kept: Kept = shared[key]
    return kept
