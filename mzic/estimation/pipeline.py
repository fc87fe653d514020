"""One fit, from a question and data to estimates."""

from collections.abc import Mapping

from attrs import evolve, field, frozen

from mzic.engine.blip import BlipDesign
from mzic.engine.equation import Equation
from mzic.engine.estimators import Estimator
from mzic.engine.per_visit import PerVisit
from mzic.engine.scales import Scale
from mzic.engine.solver import solve
from mzic.errors import EstimationError
from mzic.estimation.blip_design import Blip, blip_design
from mzic.estimation.options import Options
from mzic.estimation.preconditions import blame_levels, check_clusters, check_outcomes, nuisances_needed, pool_for
from mzic.estimation.question import Question
from mzic.estimation.state import FitState, Solution
from mzic.estimation.summarise import estimates_of
from mzic.formula.spec import Spec
from mzic.nuisances import NUISANCES
from mzic.nuisances.base import DEFAULT_FOLDS, NuisanceFit, NuisanceTask
from mzic.nuisances.propensity import pooled
from mzic.nuisances.unlearned import unlearned
from mzic.panel.data import Data
from mzic.progress import Progress
from mzic.results.estimates import Estimates
from mzic.sample.clustering import Clustering
from mzic.sample.sample import Sample
from mzic.sample.shard import Shard
from mzic.shards import Pool


def estimate(question: Question, data: Data, options: Options, steps: "Steps") -> tuple[Estimates, FitState]:
    """G-estimation, from top to bottom."""
    # Who is at risk when, with what history and treatment; and whether they can answer the question.
    sample = steps.sample(question.spec | question.learners_formulas, data, pool_for(question, data, options))
    roles = nuisances_needed(sample, options, question.learners)
    check_outcomes(sample, question.scale)
    blip = steps.blip_design(sample)
    clustering = steps.clustering(sample, options.cluster_names)
    check_clusters(clustering, blip.terms, options)

    # The propensity, the intensity of visits and the outcome model, as far as the estimator uses them.
    nuisances = {}
    for role in roles:
        learner = question.learners[role]
        folds = options.folds or (DEFAULT_FOLDS if learner.overfits else 1)
        task = NuisanceTask(role, learner, sample, question.scale, clustering.ways[0], folds, options.seed)
        nuisances[role] = steps.nuisance(task)

    # The psi at which the blipped-down outcomes no longer go with the treatment.
    solution = steps.solution(sample, blip, question.scale, options.method, nuisances)

    # Its covariance, from each cluster's influence on it.
    state = FitState(sample, options, blip, clustering, solution)
    return estimates_of(question, state, state.covariance(solution.influence)), state


@frozen(eq=False)
class Steps:
    """The costly steps of `estimate`. `SharedSteps` does each only once for many fits."""

    bar: Progress = field(factory=Progress)

    def sample(self, spec: Spec, data: Data, pool: Pool | None) -> Sample:
        return Sample.of(spec, data, pool)

    def blip_design(self, sample: Sample) -> Blip:
        return blip_design(sample)

    def clustering(self, sample: Sample, names: tuple[str, ...]) -> Clustering:
        self.bar.tick()
        return Clustering.named(sample, names)

    def nuisance(self, task: NuisanceTask) -> NuisanceFit:
        self.bar.stage(f"{task.role} model")
        return NUISANCES[task.role].learn(task, self.bar.tick)

    def solution(
        self, sample: Sample, blip: Blip, scale: Scale, estimator: Estimator, nuisances: Mapping[str, NuisanceFit]
    ) -> Solution:
        """The equation starts with pi = 0, w = 1 and h = 0, and each nuisance takes its place in it."""
        self.bar.stage("effect")
        treatment = sample.treatment

        def part(shard: Shard, design: BlipDesign) -> PerVisit:
            exposure = treatment.exposure(treatment.observed(shard.received))
            return PerVisit(scale, design, shard.visits, shard.outcomes, exposure, exposure, shard.weights())

        equation = Equation(scale, blip.terms, sample.shards.map(part, blip.designs))
        equation = pooled(equation) if estimator.pooled else equation
        for nuisance in nuisances.values():
            equation = nuisance.enter(equation)
        try:
            root = solve(equation)
        except EstimationError as error:
            blame_levels(sample, blip.layout, equation)
            raise EstimationError(" ".join([str(error), *unlearned(nuisances, equation)])) from None
        self.bar.tick()
        return Solution(root, {role: each.at_root(root) for role, each in nuisances.items()}, estimator)


def solved_for(state: FitState, sample: Sample) -> Solution:
    """The same equation for a sample that differs only in its outcomes. Nuisances that read none are kept."""
    nuisances = dict(state.nuisances)
    nuisances |= {role: n.learn(evolve(n.task, sample=sample)) for role, n in nuisances.items() if n.reads_outcomes}
    return Steps().solution(sample, state.blip, state.root.equation.scale, state.options.method, nuisances)
