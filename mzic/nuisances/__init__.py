"""The nuisances of the estimating equation. Each makes its learner's task, enters the equation, and corrects it."""

from mzic.backends.gam import Gam
from mzic.backends.protocol import Learner
from mzic.engine.estimators import Estimator
from mzic.nuisances.base import NuisanceFit, NuisanceTask
from mzic.nuisances.intensity import Intensity
from mzic.nuisances.outcome import OutcomeModel
from mzic.nuisances.period_outcome import OverRuns
from mzic.nuisances.period_tables import OverRows, Steered
from mzic.nuisances.propensity import Propensity
from mzic.nuisances.trends import TwoWayOutcome

NUISANCES: dict[str, type[NuisanceFit]] = {each.role: each for each in (Propensity, Intensity, OutcomeModel)}
"""By the name of their formula, in the order in which they are fitted."""


def kind_of(task: NuisanceTask, estimator: Estimator) -> type[NuisanceFit]:
    """For an effect per period, the outcome model is another."""
    if task.periods is None:
        return NUISANCES[task.role]
    if estimator.trends or takes_runs(task.learner, task.folds):
        return TwoWayOutcome if estimator.trends else OverRuns
    return Steered if task.sample.bound.spec.lags and task.learner.formula() is None else OverRows


def takes_runs(learner: Learner, folds: int) -> bool:
    return isinstance(learner, Gam) and folds == 1
