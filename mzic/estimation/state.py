"""What a live fit keeps of its data. A saved fit has none of this."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from attrs import field, frozen

from mzic.arrays import Floats
from mzic.engine.clusters import Clusters
from mzic.engine.estimators import Estimator
from mzic.engine.per_visit import PerVisitAt
from mzic.engine.variance import VARIANCES, Variance, two_way
from mzic.estimation.options import Options
from mzic.formula.layout import Layout
from mzic.nuisances.base import NuisanceFit
from mzic.nuisances.propensity import correct_for_pooling
from mzic.sample.clustering import Clustering
from mzic.sample.sample import Sample

Influence = Callable[[Clusters, Variance], Floats]
"""How far each cluster moves some estimates, clusters by terms, under any clusters and variance method."""


@frozen(eq=False)
class Solution:
    """The equation at its root, with the nuisances that entered it."""

    root: PerVisitAt
    nuisances: Mapping[str, NuisanceFit]
    estimator: Estimator
    _influences: dict[tuple[Clusters, Variance], Floats] = field(factory=dict, init=False)

    def influence(self, clusters: Clusters, variance: Variance) -> Floats:
        """Each cluster's influence on psi. It is NaN if it would be reported without a correction that it needs."""
        if (clusters, variance) not in self._influences:
            used = clusters.without_gaps() if variance.ordered else clusters
            learners = (self.nuisances[role].task.learner for role in self.estimator.rests_on)
            if variance in VARIANCES.values() and not all(variance.corrected and each.scored for each in learners):
                return np.full((len(used), len(self.root.psi)), np.nan)
            scores = self.scores(used, corrected=variance.corrected)
            self._influences[clusters, variance] = variance.influence(self.root, scores, used)
        return self._influences[clusters, variance]

    def scores(self, clusters: Clusters, *, corrected: bool) -> Floats:
        """U_g. This is where the uncertainty of each nuisance enters the variance."""
        scores = self.root.scores(clusters)
        for role, nuisance in self.nuisances.items() if corrected else ():
            nuisance.correct(scores, clusters, self._derivatives[role])
        if corrected and self.estimator.pooled:
            correct_for_pooling(scores, clusters, self.root)
        return scores

    @cached_property
    def _derivatives(self) -> dict[str, dict[int, Floats]]:
        return {role: nuisance.derivatives(self.root) for role, nuisance in self.nuisances.items()}


@frozen(eq=False)
class FitState:
    """A fit with its data. `layout` is that of `effect ~`."""

    sample: Sample
    options: Options
    layout: Layout
    clustering: Clustering
    solution: Solution

    @property
    def root(self) -> PerVisitAt:
        return self.solution.root

    @property
    def nuisances(self) -> Mapping[str, NuisanceFit]:
        return self.solution.nuisances

    @property
    def clusters(self) -> Clusters:
        return self.clustering.ways[0]

    def covariance(self, influence: Influence) -> Floats:
        return covariance(influence, self.clustering, self.options.variance)


def covariance(influence: Influence, clustering: Clustering, variance: Variance) -> Floats:
    first, *others = (variance.covariance(influence(way, variance)) for way in clustering.ways)
    if clustering.both is None:
        return first
    return two_way(first, others[0], variance.covariance(influence(clustering.both, variance)))
