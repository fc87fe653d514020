"""Scales: how a treatment's effect is taken back out of an outcome."""

import numpy as np
from attrs import frozen

from mzic.arrays import Floats


@frozen
class Ratio:
    """H = Y exp(-A x'psi)."""

    name = "ratio"
    multiplies = True

    def remove(self, outcome: Floats, effect: Floats) -> Floats:
        return np.asarray(outcome * np.exp(-effect))

    def slope(self, removed: Floats) -> Floats:
        """Minus the derivative of H in the effect."""
        return removed


@frozen
class Difference:
    """H = Y - A x'psi."""

    name = "difference"
    multiplies = False

    def remove(self, outcome: Floats, effect: Floats) -> Floats:
        return outcome - effect

    def slope(self, removed: Floats) -> Floats:
        return np.ones(len(removed))


Scale = Ratio | Difference
SCALES: dict[str, Scale] = {"ratio": Ratio(), "difference": Difference()}
