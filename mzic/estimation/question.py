"""What is to be estimated, before there are data."""

from collections.abc import Mapping

from attrs import frozen

from mzic.backends.protocol import Learner
from mzic.engine.scales import Scale
from mzic.formula.spec import Spec, parse


@frozen(eq=False)
class Question:
    """A model's spec, its scale, and a learner for each nuisance."""

    spec: Spec
    scale: Scale
    learners: Mapping[str, Learner]

    @property
    def learners_formulas(self) -> Spec:
        """Those that learners such as `Known` bring, in place of the spec's."""
        return parse(*(f"{role} ~ {formula}" for role, each in self.learners.items() if (formula := each.formula())))
