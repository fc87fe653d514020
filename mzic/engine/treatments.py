"""Treatment types. Each turns a treatment into exposures: one column for each block of psi."""

import numpy as np
from attrs import frozen

from mzic.arrays import Bools, Floats


@frozen
class Arms:
    """A reference arm, 0, and `blocks` others. A binary treatment has one."""

    blocks: int
    moves_baseline = False

    def exposure(self, treatment: Floats) -> Floats:
        """Blocks by visits."""
        return np.asarray(treatment == np.arange(1, self.blocks + 1)[:, None], dtype=float)

    def expected(self, propensity: Floats) -> Floats:
        """The mean exposure, from the `treat` model's predictions."""
        return propensity

    def reference(self, treatment: Floats) -> Bools:
        """The visits that h is learned from."""
        return np.asarray(treatment == 0)


@frozen
class Dose:
    """Measured from its mean. Otherwise the equation has false roots, at which H goes to 0."""

    centre: float
    blocks = 1
    moves_baseline = True
    """h is the regression of H on history over all visits, so it depends on psi."""

    def exposure(self, treatment: Floats) -> Floats:
        return treatment[None] - self.centre

    def expected(self, propensity: Floats) -> Floats:
        return propensity - self.centre

    def reference(self, treatment: Floats) -> Bools:
        return np.ones(len(treatment), dtype=bool)


Treatment = Arms | Dose
