"""All that a fit says without its data."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
from attrs import field, frozen

import mzic
from mzic.arrays import Floats, Ints
from mzic.formula.layout import Layout, restoring
from mzic.results.evidence import Evidence, name_terms


@frozen(eq=False)
class Addend:
    """A formula's columns times some of the coefficients."""

    formula: str
    places: Ints
    """Categories by columns; -1 for a column that takes no part."""
    sign: float = 1
    given: Mapping[str, float] = field(factory=dict)


@frozen(eq=False)
class Quantity:
    """Something that `effects` reports for each category, averaged over the visits exposed to one block."""

    keys: Mapping[str, str]
    """Its "level" of treatment and its "part", where there are several."""
    block: int
    addends: tuple[Addend, ...]


@frozen(eq=False)
class Record:
    names: tuple[str, ...]
    terms: tuple[str, ...]
    """For each coefficient, its term in the formula."""
    estimates: Floats
    covariance: Floats
    freedom: float
    constant: Floats | None
    """Coefficients that give an effect of 1 everywhere, if `effect ~` can."""

    categories: tuple[str, ...]
    layouts: Mapping[str, Layout]
    quantities: tuple[Quantity, ...]
    view: str
    """"per visit", "margins" or "per period"."""

    spec: str
    settings: Mapping[str, str]
    """scale, treatment, reference, estimator, cluster, vcov, variance (in words), seed and weights."""
    learners: Mapping[str, str]
    counts: Mapping[str, int]
    versions: Mapping[str, str]
    notes: tuple[str, ...]

    @property
    def ratios(self) -> bool:
        return self.settings["scale"] == "ratio"

    @cached_property
    def restore(self) -> Floats | None:
        """If a formula was conditioned, the matrix from `estimates` to the coefficients of its terms as written."""
        if all(layout.restore is None for layout in self.layouts.values()):
            return None
        addends = (each for quantity in self.quantities for each in quantity.addends)
        return restoring(((self.layouts[each.formula], each.places) for each in addends), len(self.names))

    @cached_property
    def as_written(self) -> tuple[Floats, Floats]:
        """The coefficients that a user sees, and their covariance."""
        if self.restore is None:
            return self.estimates, self.covariance
        return self.restore @ self.estimates, self.restore @ self.covariance @ self.restore.T


def record_of(evidence: Evidence, spec: str, notes: list[str]) -> Record:
    study, options, equation = evidence.study, evidence.options, evidence.root.equation
    places, clusters, kind = equation.effect.places, evidence.clustering, study.bound.kind
    at_risk = study.at_risk.reshape(-1, study.timeline.periods)
    counts = {
        "subjects": np.count_nonzero(np.bincount(study.spells.subject)),
        "regions": at_risk.any(axis=1).sum(),
        "periods": at_risk.any(axis=0).sum(),
        "subject-periods": at_risk.sum(),
        "visits": len(study.visits),
        "treated visits": equation.exposure.any(axis=0).sum(),
        "clusters": clusters.count,
    }
    settings = {
        "scale": equation.scale.name,
        "treatment": kind,
        "reference": study.arm_name(0),
        "estimator": options.estimator,
        "cluster": clusters.name,
        "vcov": options.vcov,
        "variance": options.variance.describe(clusters.count),
        "seed": str(options.seed),
        "weights": "none" if study.data.weights is None else "given",
    }
    plans = {role: each.plan for role, each in evidence.learned.items()}
    return Record(
        names=tuple(equation.effect.names),
        terms=tuple(name_terms(evidence.layout, study.data.categories)[1] * len(places)),
        estimates=evidence.root.psi,
        covariance=evidence.covariance(evidence.influence),
        freedom=options.variance.freedom(clusters.count),
        constant=_constant(evidence),
        categories=study.data.categories,
        layouts={"effect": evidence.layout},
        quantities=tuple(
            Quantity({"level": study.arm_name(b + 1)} if kind == "levels" else {}, b, (Addend("effect", each),))
            for b, each in enumerate(places)
        ),
        view="per visit",
        spec=spec,
        settings=settings,
        learners={role: p.learner.name + f" ({p.folds} folds)" * (p.folds > 1) for role, p in plans.items()},
        counts={name: int(count) for name, count in counts.items()},
        versions={module.__name__: module.__version__ for module in (mzic, np, pd, scipy)},
        notes=(
            *study.data.notes,
            *study.notes,
            *(n for each in evidence.learned.values() for n in each.notes),
            *notes,
        ),
    )


def _constant(evidence: Evidence) -> Floats | None:
    """The intercept, or else a block of categorical factors with every level, adds up to 1 in every row."""
    effect, layout = evidence.root.equation.effect, evidence.layout
    for block, columns in zip(layout.blocks, layout.slices, strict=True):
        if all(factor.levels is not None and not factor.contrasts for factor in block.factors):
            constant = np.zeros(effect.size)
            constant[effect.places[:, :, columns]] = 1
            return constant
    return None
