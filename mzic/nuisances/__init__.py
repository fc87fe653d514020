"""The nuisances of the estimating equation. Each makes its learner's task, enters the equation, and corrects it."""

from mzic.nuisances.base import NuisanceFit
from mzic.nuisances.intensity import Intensity
from mzic.nuisances.outcome import OutcomeModel
from mzic.nuisances.propensity import Propensity

NUISANCES: dict[str, type[NuisanceFit]] = {each.role: each for each in (Propensity, Intensity, OutcomeModel)}
"""By the name of their formula, in the order in which they are fitted."""
