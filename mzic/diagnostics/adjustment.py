"""How far adjusting for further covariates would move the estimates, without fitting again.

Adding columns Z to the outcome model changes h by about h' Z beta, where beta is one Newton step from 0 and h' is
h itself for ratios and 1 for differences. That moves the equation by -G beta, with G the sum of w x (A - pi) h' Z,
and psi by J^-1 times that. So Z matters only if it both predicts the outcome (beta) and is out of balance (G).
Z is first made orthogonal to the terms that the nuisances have already.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from mzic.arrays import Floats, Ints, solve_scaled, summing
from mzic.diagnostics.targets import Targets
from mzic.engine.variance import Variance
from mzic.estimation.state import FitState
from mzic.formula.design import Design
from mzic.sample.clustering import clusters_of
from mzic.sample.inputs import Inputs

MATTERS = 0.5
"""In standard errors. A bias of that size takes a 95% interval down to 92%."""
_RIDGE = 1e-7
_NO_OVERLAP = 30
"""Adjusting would multiply the variance by more than this."""


def bearing(state: FitState, targets: Targets, faults: Mapping[str, Floats]) -> list[str]:
    """Those faults of a nuisance, each given as the columns that would mend it, that reach the estimates.

    A doubly robust estimate is safe from a fault in one nuisance. Any other rests on the nuisances that it has.
    """
    if not faults or not state.options.method.orthogonal:
        return list(faults)
    columns = {name: state.sample.visits.design(each - each.mean(axis=0)) for name, each in faults.items()}
    adjustments = Adjustments(state, targets, columns)
    shifts = {name: adjustments.shift([name]) for name in faults}
    large = {name: each for name, shift in shifts.items() if (each := np.abs(shift.in_errors) > MATTERS).any()}
    chance = 0.05 * targets.shares
    return [name for name in large if (adjustments.p_values(shifts[name], coarse=None) < chance)[large[name]].any()]


@frozen(eq=False)
class Shift:
    """What adjusting would add to each target."""

    values: Floats
    in_errors: Floats
    overlap: bool
    outcome_steps: list[Floats]
    """By category: the step in the coefficients of all the columns."""
    score_weights: list[Floats]
    """By category, columns by terms: how a score in the columns moves the equation."""

    def __sub__(self, other: "Shift") -> "Shift":
        steps = [a - b for a, b in zip(self.outcome_steps, other.outcome_steps, strict=True)]
        weights = [a - b for a, b in zip(self.score_weights, other.score_weights, strict=True)]
        return Shift(self.values - other.values, self.in_errors - other.in_errors, self.overlap, steps, weights)


@frozen(eq=False)
class _Category:
    """One category's sums over the new columns, with the old ones partialled out."""

    information: Floats
    score: Floats
    imbalance: Floats
    """G: columns by the category's terms."""
    on_old: Floats
    """The regression of the new columns on the old."""
    noise: Floats
    """By term, the equation's variance if the outcome's is h'."""


@frozen(eq=False)
class Adjustments:
    """Neither `cluster=` nor `vcov=` enters any of this, so that no choice of variance can hide a bias.

    Attributes:
        covariates: By name, the columns to try, at the visits.
    """

    state: FitState
    targets: Targets
    covariates: Mapping[str, Design]

    def shift(self, names: Sequence[str], *, shrink: float = _RIDGE) -> Shift:
        """From adjusting for these covariates together. `shrink` is a ridge, as a share of their information."""
        moments, new = self.state.root.moments, np.concatenate([self._places[name] for name in names])
        # With a dose every visit is fitted, so the outcome's slope in Z must be taken at a fixed dose.
        fitted = np.r_[new, self._places[""]]
        change, steps, weights, added, noise = np.zeros(moments.blip.size), [], [], np.zeros(1), np.zeros(1)
        for k, each in enumerate(self._categories):
            information = each.information[np.ix_(fitted, fitted)]
            size = np.diag(information)[: len(new)]
            information[np.diag_indices(len(new))] += shrink * size.mean() * (shrink > _RIDGE)
            inverse = solve_scaled(information, np.eye(len(fitted)))[: len(new)]
            slopes, moved = inverse @ each.score[fitted], inverse.T @ each.imbalance[new]
            change[moments.blip.places[:, k].ravel()] -= slopes @ each.imbalance[new]
            steps.append(self._on_all_columns(each, new, slopes))
            weights.append(self._on_all_columns(each, fitted, moved))
            added, noise = added + (moved[: len(new)] * each.imbalance[new]).sum(axis=0), noise + each.noise
        values = self._to_targets @ change
        return Shift(values, values / self._errors, bool(np.median(added / noise) < _NO_OVERLAP), steps, weights)

    def p_values(self, shift: Shift, *, coarse: Ints | None, inflation: float = 1) -> Floats:
        """For each target, the chance of such a shift if the covariates confound nothing.

        Args:
            coarse: Groups of visits within which shocks may last. What they add to the variance among the default
                clusters is counted too, with Satterthwaite's degrees of freedom.
            inflation: Multiplies the variance.
        """
        moments, sample = self.state.root.moments, self.state.sample
        given = clusters_of(sample, None).of(sample.visits), coarse
        groupings = [(np.cumsum(np.bincount(each) > 0) - 1)[each] for each in given if each is not None]
        sums = [np.zeros((each.max() + 1, moments.blip.size)) for each in groupings]
        for k, columns in enumerate(moments.blip.columns):
            design, (slope, error, weights) = self._design(k), self._outcome(k)
            step, places = slope * design.times(shift.outcome_steps[k]), moments.blip.places[:, k].ravel()
            scored = design.times(shift.score_weights[k])
            for groups, total in zip(groupings, sums, strict=True):
                parts = [summing(groups, len(total), each * step) @ columns for each in moments.instrument]
                total[:, places] += np.hstack(parts) + summing(groups, len(total), weights * (error - step)) @ scored
        variances = [len(each) * (each @ self._to_targets.T).var(axis=0, ddof=len(each) > 1) for each in sums]
        variance = np.maximum(np.max(variances, axis=0), 1e-300)
        added, (most, fewest) = 1 - variances[0] / variance, (max(len(each) - 1, 1) for each in (sums[0], sums[-1]))
        df = 1 / ((1 - added) ** 2 / most + added**2 / fewest)
        return np.asarray(2 * special.stdtr(df, -np.abs(shift.values) / np.sqrt(variance * inflation)))

    def _on_all_columns(self, category: _Category, places: Ints, values: Floats) -> Floats:
        new = np.zeros((len(category.score), *values.shape[1:]))
        new[places] = values
        return np.concatenate([-category.on_old @ new, new])

    @cached_property
    def _to_targets(self) -> Floats:
        jacobian = self.state.root.jacobian
        return self.targets.weights @ solve_scaled(jacobian, np.eye(len(jacobian)))

    @cached_property
    def _errors(self) -> Floats:
        variance = Variance(corrected=not self.state.options.method.orthogonal)
        influence = self.state.solution.influence(clusters_of(self.state.sample, None), variance)
        return np.asarray(np.linalg.norm(influence @ self.targets.weights.T, axis=0) + 1e-300)

    @cached_property
    def _new(self) -> dict[str, Design]:
        """The covariates and, under no name, a dose."""
        dose = self.state.root.moments.exposure.T[:, : int(self.state.sample.bound.kind.continuous)]
        return {**self.covariates, "": self.state.sample.visits.design(dose)}

    @cached_property
    def _places(self) -> dict[str, Ints]:
        ends = np.cumsum([design.width for design in self._new.values()])
        return dict(zip(self._new, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    @cached_property
    def _shared_design(self) -> Design:
        return self._joined(0)

    def _design(self, k: int) -> Design:
        outcome = self.state.nuisances.get("outcome")
        return self._joined(k) if k and outcome and outcome.inputs[k].layout.per_category else self._shared_design

    def _joined(self, k: int) -> Design:
        visits, learned = self.state.sample.visits, self.state.nuisances
        old = [visits.design(np.ones((len(visits), 1)))]
        if "outcome" in learned:
            old.append(learned["outcome"].inputs[k].design)
        if "treat" in learned:
            known = {block.title for each in old[1:] for block in learned["outcome"].inputs[k].layout.blocks}
            inputs = learned["treat"].inputs[0]
            old.append(Inputs(inputs.layout.only(lambda block: block.title not in known), visits).design)
        return Design.beside([*old, *self._new.values()])

    def _outcome(self, k: int) -> tuple[Floats, Floats, Floats]:
        """h', H - h and each visit's weight in the outcome model. Without that model, h is a constant."""
        sample, root = self.state.sample, self.state.root
        weights = sample.weights(sample.visits) * (sample.reference)
        blipped, error = root.blipped(k), root.error(k)
        if "outcome" not in self.state.nuisances:
            error = blipped - np.average(blipped, weights=weights)
        return root.moments.scale.derivative(np.maximum(blipped - error, 0)), error, weights

    @cached_property
    def _categories(self) -> list[_Category]:
        moments, found = self.state.root.moments, []
        for k, columns in enumerate(moments.blip.columns):
            design, (slope, error, weights) = self._design(k), self._outcome(k)
            information, score = design.gram(weights * slope), design.total(weights * error)
            imbalance = np.hstack([design.cross(columns, each * slope) for each in moments.instrument])
            # The ridge stands in for dropping aliased columns. It is sized on all visits, so that a column that is
            # constant among those fitted gets a huge variance, and shows that there is no overlap.
            information[np.diag_indices_from(information)] += _RIDGE * (design.squares(slope) + 1e-300) * weights.mean()
            old = design.width - sum(each.width for each in self._new.values())
            on_old = solve_scaled(information[:old, :old], information[:old, old:])
            information = information[old:, old:] - information[old:, :old] @ on_old
            score, imbalance = (each[old:] - on_old.T @ each[:old] for each in (score, imbalance))
            noise = ((moments.instrument**2 * slope) @ columns**2).ravel() / weights[weights > 0].mean()
            found.append(_Category(information, score, imbalance, on_old, noise))
        return found
