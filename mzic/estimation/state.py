"""What a live fit keeps of its data. A saved fit has none of this."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from attrs import field, frozen

from mzic.arrays import Floats
from mzic.engine.clusters import Clusters
from mzic.engine.equation import EquationAt
from mzic.engine.estimators import Estimator
from mzic.engine.variance import VARIANCES, Variance, two_way
from mzic.estimation.blip_design import Blip
from mzic.estimation.options import Options
from mzic.nuisances.base import NuisanceFit
from mzic.nuisances.propensity import correction_for_pooling
from mzic.sample.clustering import Clustering
from mzic.sample.sample import Sample
from mzic.shards import Sharded

Influence = Callable[[Clusters, Variance], Sharded[Floats]]
"""How far each cluster moves some estimates, clusters by terms, under any clusters and variance method."""


@frozen(eq=False)
class Solution:
    """The equation at its root, with the nuisances that entered it."""

    root: EquationAt
    nuisances: Mapping[str, NuisanceFit]
    estimator: Estimator
    _influences: dict[tuple[Clusters, Variance], Sharded[Floats]] = field(factory=dict, init=False)

    def influence(self, clusters: Clusters, variance: Variance) -> Sharded[Floats]:
        """Each cluster's influence on psi. It is NaN if it would be reported without a correction that it needs."""
        if (clusters, variance) in self._influences:
            return self._influences[clusters, variance]
        used, size = clusters.without_gaps() if variance.ordered else clusters, len(self.root.psi)
        learners = (self.nuisances[role].task.learner for role in self.estimator.rests_on)
        if variance in VARIANCES.values() and not all(variance.corrected and each.scored for each in learners):
            return used.listed.view(lambda members: np.full((len(members), size), np.nan))
        found = self.root.by_cluster(used, self.scores(used, corrected=variance.corrected)).view(variance.influence)
        if not used.many:
            found = self._influences[clusters, variance] = found.kept()
        return found

    def scores(self, clusters: Clusters, *, corrected: bool) -> Sharded[Floats]:
        """U_g. This is where the uncertainty of each nuisance enters the variance."""
        corrections = (
            [self.nuisances[r].correction(clusters, d) for r, d in self._derivatives.items()] if corrected else []
        )
        if corrected and self.estimator.pooled:
            corrections.append(correction_for_pooling(clusters, self.root))
        return self.root.scores(clusters).view(lambda own, *others: sum(others, own), *corrections)

    @cached_property
    def _derivatives(self) -> dict[str, list[Floats]]:
        return {role: each.derivatives(self.root) for role, each in self.nuisances.items() if each.task.learner.scored}


@frozen(eq=False)
class FitState:
    """A fit with its data."""

    sample: Sample
    options: Options
    blip: Blip
    clustering: Clustering
    solution: Solution

    @property
    def root(self) -> EquationAt:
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
    first, *others = (influence(way, variance).sum(variance.covariance) for way in clustering.ways)
    if clustering.both is None:
        return first
    return two_way(first, others[0], influence(clustering.both, variance).sum(variance.covariance))
