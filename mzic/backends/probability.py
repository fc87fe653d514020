"""A visit model given as each subject-period's probability of a visit. The weight is one over it."""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from mzic.arrays import Floats
from mzic.backends.protocol import Fitted
from mzic.errors import EstimationError
from mzic.sample.inputs import Inputs
from mzic.sample.risk import RiskSet


@frozen(eq=False)
class VisitProbability(Fitted):
    risk: RiskSet
    probability: Callable[[Inputs], Floats]
    notes: tuple[str, ...] = ()

    def chance(self, inputs: Inputs) -> Floats:
        return self.probability(inputs)

    def predict(self) -> Floats:
        chance = self.chance(self.risk.visits)
        if (bad := ~((chance > 0) & (chance <= 1))).any():
            first = int(np.argmax(bad))
            raise EstimationError(
                f"it gave a visit the probability {chance[first]:g} ({self.risk.visits.rows.describe(first)}). "
                "Each needs one above 0 and at most 1; a forest or a tree needs larger leaves."
            )
        return -np.log(chance)[:, None]

    def surprise(self) -> Floats:
        study = self.risk.study
        total = np.zeros(study.timeline.periods)
        for inputs, _ in self.risk.blocks():
            total += np.bincount(inputs.rows.period, self.chance(inputs) * study.weights(inputs.rows), len(total))
        return np.asarray(np.log(total[study.visits.period]) + self.predict()[:, 0])
