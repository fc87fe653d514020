"""What a live fit keeps of its data. A saved fit has none of this."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, frozen

from mzic.arrays import Floats
from mzic.backends.nuisances import Learned
from mzic.engine.effect import Effect
from mzic.engine.equation import Evaluation
from mzic.engine.variance import Sandwich, two_way
from mzic.formula.layout import Layout
from mzic.options import Options
from mzic.sample.clusters import Clustering, Clusters
from mzic.sample.inputs import Inputs
from mzic.sample.sample import Study

if TYPE_CHECKING:
    from mzic.fit import Fit

Influence = Callable[[Clusters, Sandwich], Floats]
"""How far each cluster moves some estimates, clusters by terms, under any clustering and variance method."""


@frozen(eq=False)
class Evidence:
    study: Study
    clustering: Clustering
    learned: Mapping[str, Learned]
    layout: Layout
    root: Evaluation
    influence: Influence
    options: Options
    again: Callable[[Study], "Fit"]
    """Fits the same model to other outcomes, with the same propensity and weights."""

    @property
    def clusters(self) -> Clusters:
        return self.clustering.ways[0]

    def covariance(self, influence: Influence) -> Floats:
        return covariance(influence, self.clustering, self.options.variance)


def covariance(influence: Influence, clustering: Clustering, variance: Sandwich) -> Floats:
    first, *others = (variance.covariance(influence(way, variance)) for way in clustering.ways)
    if clustering.both is None:
        return first
    return two_way(first, others[0], variance.covariance(influence(clustering.both, variance)))


def effect_design(study: Study) -> tuple[Layout, Effect]:
    inputs, categories = Inputs.of(study, "effect", study.visits).conditioned(), study.data.categories
    layout = inputs.layout
    if layout.per_category:
        columns = [evolve(inputs, category=k).matrix() for k in range(len(categories))]
    else:
        columns = [inputs.matrix()] * len(categories)
    names, _, places = name_terms(layout, categories)
    blocks = max(len(study.arms) - 1, 1)
    if study.bound.kind == "levels":
        names = [f"treat[{study.arm_name(b + 1)}]:{name}" for b in range(blocks) for name in names]
    return layout, Effect(columns, places + len(names) // blocks * np.arange(blocks)[:, None, None], names)


def name_terms(layout: Layout, categories: tuple[str, ...]) -> tuple[list[str], list[str], np.ndarray]:
    """The coefficients' names, the formula's term for each, and their places by category and column.

    Each category's own coefficients come first, then the shared ones.
    """
    columns = [(name, block) for block in layout.blocks for name in block.names]
    own = [(name, block) for name, block in columns if block.by_category]
    shared = columns[len(own) :]
    names = [":".join(filter(None, (f"cat[{each}]", name))) for each in categories for name, _ in own]
    names += [name or "Intercept" for name, _ in shared]
    terms = [block.title for _, block in own * len(categories) + shared]
    first, rest = np.arange(len(own)), len(own) * len(categories) + np.arange(len(shared))
    return names, terms, np.array([np.r_[first + k * len(own), rest] for k in range(len(categories))])
