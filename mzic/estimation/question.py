"""What is to be estimated, before there are data."""

from collections.abc import Mapping

from attrs import evolve, frozen

from mzic.backends.protocol import Learner
from mzic.engine.estimators import Estimator
from mzic.engine.scales import Scale
from mzic.formula.spec import Spec, parse


@frozen(eq=False)
class Question:
    """A model's spec, its scale, and a learner for each nuisance."""

    spec: Spec
    scale: Scale
    learners: Mapping[str, Learner]

    def spec_for(self, estimator: Estimator) -> Spec:
        """With the formulas that learners such as `Known` bring, and without those that have no place in the fit."""
        brought = (f"{role} ~ {formula}" for role, each in self.learners.items() if (formula := each.formula()))
        spec = self.spec | parse(*brought)
        if estimator.trends and "effect" in spec.formulas:
            effect, estimand = spec.formulas["effect"], spec.estimand
            effect = evolve(effect, estimand=evolve(estimand, per=estimand.per or "period"))
            return Spec(
                spec.definitions, {"outcome": (parse("outcome ~ 1") | spec).formulas["outcome"], "effect": effect}
            )
        formulas = {
            role: each for role, each in spec.formulas.items() if role != "visit" or not spec.estimand.per_period
        }
        return Spec(spec.definitions, formulas)
