"""Variance methods: from the root and the clusters to influence values, and from those to a covariance."""

from collections.abc import Sequence

import numpy as np

from mzic.arrays import Floats, Ints
from mzic.engine.equation import Evaluation
from mzic.engine.influence import cluster_influence


class Sandwich:
    """The paper's: no correction of any kind, and normal quantiles."""

    corrected = False
    ordered = False

    def influence(self, root: Evaluation, sums: Floats, cluster: Ints, labels: Sequence[str]) -> Floats:
        return cluster_influence(root, sums, cluster, labels, leave_out=self.corrected)

    def covariance(self, influence: Floats) -> Floats:
        return influence.T @ influence

    def freedom(self, clusters: int) -> float:
        """Student's degrees of freedom."""
        return np.inf

    def describe(self, clusters: int) -> str:
        return "sandwich; normal quantiles"


class Jackknife(Sandwich):
    corrected = True

    def freedom(self, clusters: int) -> float:
        return clusters - 1

    def describe(self, clusters: int) -> str:
        return f"jackknife; Student quantiles, {self.freedom(clusters):,.0f} df"


class Hac(Jackknife):
    """The jackknife's influence values, with Bartlett weights on the products of nearby periods.

    The window is 1.3 sqrt(periods). A window that long makes the estimate noisy and, since the values
    add up to about 0, too small; the degrees of freedom and the divisor allow for those two.
    """

    ordered = True

    def covariance(self, influence: Floats) -> Floats:
        count, window = len(influence), self._window(len(influence))
        total = influence.T @ influence
        for lag in range(1, window):
            product = (1 - lag / window) * influence[lag:].T @ influence[:-lag]
            total += product + product.T
        share = window / count
        return np.asarray(total * (1 - 1 / count) / (1 - share + share**2 / 3))

    def freedom(self, clusters: int) -> float:
        return min(1.5 * clusters / self._window(clusters), clusters - 1)

    def describe(self, clusters: int) -> str:
        return f"HAC over {self._window(clusters)} periods; Student quantiles, {self.freedom(clusters):.0f} df"

    def _window(self, clusters: int) -> int:
        return int(min(np.ceil(1.3 * np.sqrt(clusters)), clusters))


VARIANCES = {"jackknife": Jackknife(), "sandwich": Sandwich(), "hac": Hac()}
