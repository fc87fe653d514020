"""Variance methods: from the root and the clusters to influence values, and from those to a covariance."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from mzic.arrays import Floats, Ints, solve_scaled
from mzic.engine.equation import Evaluation
from mzic.engine.influence import cluster_influence


class Sandwich:
    """The paper's: no correction of any kind, and normal quantiles."""

    corrected = False
    ordered = False
    reported = True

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


@frozen
class FirstOrder(Sandwich):
    """J^-1 U_g alone, which is quick. The diagnostics use it to compare clusterings."""

    corrected: bool
    reported = False

    def influence(self, root: Evaluation, sums: Floats, cluster: Ints, labels: Sequence[str]) -> Floats:
        return sums @ solve_scaled(root.value_and_slope[1], np.eye(sums.shape[1])).T


class Hac(Jackknife):
    """Influence values like the jackknife's, with Bartlett weights on the products of nearby periods.

    The window is 1.3 sqrt(periods). A window that long makes the estimate noisy, which the degrees of freedom
    allow for. It also makes it too small, since the root draws each window's sum towards 0: most of all for a
    term that rests on few periods, such as a slope in time.
    """

    ordered = True

    def influence(self, root: Evaluation, sums: Floats, cluster: Ints, labels: Sequence[str]) -> Floats:
        """The variance lost is the window's share of J, so each of a product's two factors makes up half of it."""
        window = self._window(len(sums))
        halves = [(1 - lag / window) / 2 for lag in range(1, window)]
        values = cluster_influence(root, sums, cluster, labels, leave_out=True, nearby=halves)
        # `covariance` makes up the even part of that loss, as it must for the nuisances' values.
        return np.asarray(values * np.sqrt(self._kept(len(sums))))

    def covariance(self, influence: Floats) -> Floats:
        window, total = self._window(len(influence)), influence.T @ influence
        for lag in range(1, window):
            product = (1 - lag / window) * influence[lag:].T @ influence[:-lag]
            total += product + product.T
        return total / self._kept(len(influence))

    def freedom(self, clusters: int) -> float:
        return min(1.5 * clusters / self._window(clusters), clusters - 1)

    def describe(self, clusters: int) -> str:
        return f"HAC over {self._window(clusters)} periods; Student quantiles, {self.freedom(clusters):.0f} df"

    def _kept(self, clusters: int) -> float:
        """The share of a plain mean's variance that is left, against the share that no window would leave."""
        share = self._window(clusters) / clusters
        return (1 - share + share**2 / 3) / (1 - 1 / clusters)

    def _window(self, clusters: int) -> int:
        return int(min(np.ceil(1.3 * np.sqrt(clusters)), clusters))


def two_way(first: Floats, second: Floats, both: Floats) -> Floats:
    """V1 + V2 - V12 from the covariances under two clusterings and their intersections, less any negative part."""
    total = first + second - both
    if not np.isfinite(total).all():
        return total
    values, vectors = np.linalg.eigh(total)
    return np.asarray(total - (vectors * np.minimum(values, 0)) @ vectors.T)


VARIANCES = {"jackknife": Jackknife(), "sandwich": Sandwich(), "hac": Hac()}
