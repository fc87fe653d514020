"""A stage: covariates and laws under which a spec is true, from which any number of studies can be drawn."""

import numpy as np
from attrs import evolve, frozen

from mzic.backends.known import Known
from mzic.backends.registry import resolve
from mzic.errors import SpecError
from mzic.formula.spec import Spec, parse
from mzic.formula.syntax import TREATMENTS, Call, Node
from mzic.model import Model, fit_sharing
from mzic.options import Options
from mzic.panel.data import Data
from mzic.panel.panel import Panel
from mzic.parallel import one_thread
from mzic.sample.sample import Study
from mzic.validation.assignment import Assignment
from mzic.validation.designed import designed
from mzic.validation.fitted import fitted
from mzic.validation.invention import Recipe, invent, panel_of
from mzic.validation.laws import Laws
from mzic.validation.sampling import Sample, draw, measured_everywhere

_PILOTS = 2
"""History variables follow the laws, and the laws are scaled to the history variables: a few rounds settle both."""
_MOST_HALVINGS = 4


@frozen(eq=False)
class Stage:
    data: Data
    assignment: Assignment
    laws: Laws
    seed: int
    halvings: int = 0
    """How often the fitted feedback of outcomes on later outcomes was halved, so that it does not run away."""

    @classmethod
    def invented(cls, model: Model, truth: Model | None, recipe: Recipe, clusters: tuple[str, ...]) -> "Stage":
        spec, known = _true_spec(model, truth)
        with one_thread():
            data = panel_of(invent([spec, model._spec | _known_columns(model)], recipe, clusters))._data
            noise, multiplies = Study.of(spec, data), model.scale == "ratio"
            assignment, laws = Assignment.of(noise, None, known), designed(noise, noise, recipe, multiplies)
            for pilot in range(_PILOTS):
                sample = draw(data, assignment, laws, np.random.default_rng([recipe.seed, 3, pilot]))
                laws = designed(noise, Study.of(spec, sample.data), recipe, multiplies)
        return cls(data, assignment, laws, recipe.seed)

    @classmethod
    def like(cls, panel: Panel, model: Model, truth: Model | None, seed: int, clusters: tuple[str, ...]) -> "Stage":
        spec, known = _true_spec(model, truth)
        plain = Model(str(parse("visit ~ 1") | spec), scale=model.scale)
        evidence = fit_sharing(plain, panel, Options(cluster=clusters or None, vcov="sandwich"), {})._data("check()")
        with one_thread():
            data = measured_everywhere(evidence.study.bound)
            stage = cls(data, Assignment.of(evidence.study, evidence.clusters, known), fitted(evidence), seed)
            while stage.halvings < _MOST_HALVINGS and stage._runs_away():
                laws = evolve(stage.laws, outcome=stage.laws.outcome.damped(evidence.study.visits))
                stage = evolve(stage, laws=laws, halvings=stage.halvings + 1)
        return stage

    def _runs_away(self) -> bool:
        randoms = (np.random.default_rng([self.seed, 3, pilot]) for pilot in range(_PILOTS))
        return any(draw(self.data, self.assignment, self.laws, random).runaway for random in randoms)

    def sample(self, number: int) -> Sample:
        with one_thread():
            return draw(self.data, self.assignment, self.laws, np.random.default_rng([self.seed, 4, number]))


def _true_spec(model: Model, truth: Model | None) -> tuple[Spec, Known | None]:
    """The model's statements, with those of `truth` in their place; and the propensity, if it is a known one."""
    if truth is not None and truth.scale != model.scale:
        raise SpecError(f'truth has scale="{truth.scale}" and the model has "{model.scale}". Give both the same.')
    richer, treat = parse() if truth is None else truth._spec, resolve(model.learners)["treat"]
    own = model._spec | _known_columns(model)
    if len({_declared(own), _declared(own | richer)}) > 1:
        raise SpecError("truth and the model declare different doses or levels. Give both the same `treat =`.")
    follows = "treat" not in richer.formulas and (treat.formula() != "1" or "treat" not in own.formulas)
    known = treat if isinstance(treat, Known) and follows else None
    return parse("treat ~ 1", "outcome ~ 1", "effect ~ 1") | own | richer, known


def _declared(spec: Spec) -> Node | None:
    """Effects can be compared between two binary treatments, but not between two units of dose or references."""
    body = spec.definitions["treat"].body if "treat" in spec.definitions else None
    return body if isinstance(body, Call) and body.function in TREATMENTS else None


def _known_columns(model: Model) -> Spec:
    formulas = {role: each.formula() for role, each in resolve(model.learners).items()}
    columns = {role: formula for role, formula in formulas.items() if formula not in (None, "1")}
    if others := [role for role in columns if role != "treat"]:
        raise SpecError(
            f"check() cannot be combined with a Known column for {others[0]}: it draws new visits and outcomes, "
            "which that column knows nothing of. Check the learner that made the column."
        )
    return parse(*(f"{role} ~ {formula}" for role, formula in columns.items()))
