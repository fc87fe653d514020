"""Covariates and a true model under which a spec is true, from which any number of studies can be drawn."""

import numpy as np
from attrs import evolve, frozen

from mzic.analysis import Analysis
from mzic.backends.known import Known
from mzic.backends.registry import resolve
from mzic.engine.scales import SCALES
from mzic.errors import SpecError
from mzic.estimation.options import Options
from mzic.estimation.sharing import SharedSteps
from mzic.formula.spec import Spec, parse
from mzic.formula.syntax import TREATMENTS, Call, Node
from mzic.model import Model, question_of
from mzic.panel.data import Data
from mzic.panel.panel import Panel, data_of
from mzic.parallel import one_thread
from mzic.sample.sample import Sample
from mzic.validation.dealing import Assignment
from mzic.validation.designed import designed
from mzic.validation.fitted import fitted
from mzic.validation.invention import Recipe, invent, panel_of
from mzic.validation.sampling import DrawnStudy, draw_study, measured_everywhere
from mzic.validation.true_model import TrueModel

_PILOTS = 2
"""History variables follow the true model, and that is scaled to the history variables: a few rounds settle both."""
_MOST_HALVINGS = 4


@frozen(eq=False)
class Simulator:
    """Draws studies that share their covariates and true model, and differ in treatment, visits and outcomes."""

    data: Data
    assignment: Assignment
    true_model: TrueModel
    seed: int
    halvings: int = 0
    """How often the fitted feedback of outcomes on later outcomes was halved, so that it does not run away."""

    @classmethod
    def invented(cls, model: Model, truth: Model | None, recipe: Recipe, clusters: tuple[str, ...]) -> "Simulator":
        spec, known = _true_spec(model, truth)
        with one_thread():
            data = data_of(panel_of(invent([spec, question_of(model).spec | _known_columns(model)], recipe, clusters)))
            noise, multiplies = Sample.of(spec, data), SCALES[model.scale].logarithmic
            assignment, true_model = Assignment.of(noise, None, known), designed(noise, noise, recipe, multiplies)
            for pilot in range(_PILOTS):
                drawn = draw_study(data, assignment, true_model, np.random.default_rng([recipe.seed, 3, pilot]))
                true_model = designed(noise, Sample.of(spec, drawn.data), recipe, multiplies)
        return cls(data, assignment, true_model, recipe.seed)

    @classmethod
    def like(cls, panel: Panel, model: Model, truth: Model | None, seed: int, clusters: tuple[str, ...]) -> "Simulator":
        spec, known = _true_spec(model, truth)
        if data_of(panel).remote is not None:
            raise SpecError(
                "check() cannot be combined with a panel on a Dask cluster. Give it a sample of the subjects."
            )
        plain = Model(str(parse("visit ~ 1") | spec), scale=model.scale)
        options = Options(cluster=clusters or None, vcov="sandwich")
        state = Analysis.of(question_of(plain), data_of(panel), options, SharedSteps(in_one_shard=True)).state(
            "check()"
        )
        with one_thread():
            data = measured_everywhere(state.sample.bound)
            simulator = cls(data, Assignment.of(state.sample, state.clusters, known), fitted(state), seed)
            while simulator.halvings < _MOST_HALVINGS and simulator.runs_away():
                outcome = simulator.true_model.outcome.damped(state.sample.visits.rows.only)
                true_model = evolve(simulator.true_model, outcome=outcome)
                simulator = evolve(simulator, true_model=true_model, halvings=simulator.halvings + 1)
        return simulator

    def runs_away(self) -> bool:
        randoms = (np.random.default_rng([self.seed, 3, pilot]) for pilot in range(_PILOTS))
        return any(draw_study(self.data, self.assignment, self.true_model, random).runaway for random in randoms)

    def draw(self, number: int) -> DrawnStudy:
        with one_thread():
            random = np.random.default_rng([self.seed, 4, number])
            return draw_study(self.data, self.assignment, self.true_model, random)


def _true_spec(model: Model, truth: Model | None) -> tuple[Spec, Known | None]:
    """The model's statements, with those of `truth` in their place; and the propensity, if it is a known one."""
    if truth is not None and truth.scale != model.scale:
        raise SpecError(f'truth has scale="{truth.scale}" and the model has "{model.scale}". Give both the same.')
    richer, treat = parse() if truth is None else question_of(truth).spec, resolve(model.learners)["treat"]
    own = question_of(model).spec | _known_columns(model)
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
