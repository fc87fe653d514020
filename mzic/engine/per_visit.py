"""The g-estimating equation of the effect per visit."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Protocol

import numpy as np
from attrs import frozen

from mzic.arrays import CHUNK, Floats, Ints, chunks, gram, summing
from mzic.engine.blip import BlipDesign
from mzic.engine.clusters import Clusters, Places
from mzic.engine.identification import check_identified
from mzic.engine.moments import Metric
from mzic.engine.scales import Scale

_NUMBERS_AT_ONCE = 1 << 22


class Refitted(Protocol):
    """One category's outcome model, fitted to the blipped-down outcomes at one psi."""

    @property
    def predictions(self) -> Floats: ...

    def leverage(self, columns: Floats, weights: Floats) -> Floats:
        """The derivative of the sum of `weights * columns * h` in each visit's H."""


@frozen(eq=False)
class PerVisit:
    """U(psi) = sum over visits and categories of w x (A - pi) (H - h).

    H is the outcome blipped down by A x'psi, so at the true psi it has the mean that the visit would have had
    without treatment. That is unrelated to A given history, and U has mean 0 if either h is right, or pi and w are.
    """

    scale: Scale
    blip: BlipDesign
    visits: Places
    outcomes: Floats
    """Y, categories by visits."""
    exposure: Floats
    residual: Floats
    """A, and A - pi: exposures by visits."""
    weights: Floats
    """w."""
    baseline: Floats | Callable[[int, Floats], Refitted] | None = None
    """h, the outcome model's prediction, by category and visit.

    For a dose it is a function that fits a category's h to its H. None stands for 0.
    """

    def at(self, psi: Floats) -> "PerVisitAt":
        return PerVisitAt(self, psi)

    def metric(self) -> Metric:
        blip, share = self.blip, self.weights / self.weights.sum()
        squares, informed = blip.gram(np.broadcast_to(share, self.exposure.shape)), np.zeros((blip.size, blip.size))
        for (k, visits), (j, exposure) in product(enumerate(self.active), enumerate(self.exposure)):
            blip.add(informed, k, j, j, gram(blip.columns[k][visits], share[visits] * (exposure[visits] != 0)))
        varying = blip.gram(share * self.residual**2 / np.maximum(self.exposure**2 @ share, 1e-300)[:, None])
        check_identified(blip.names, squares, varying, informed, " with a positive outcome" * self.scale.logarithmic)
        size = (self.exposure**2).sum() / np.count_nonzero(self.exposure) / len(self.outcomes)
        unit = self.scale.unit(float(np.abs(self.outcomes).mean()))
        return Metric(squares * size / unit**2, self.scale.longest_step)

    @cached_property
    def active(self) -> list[Ints]:
        """For each category, the visits at which H depends on psi."""
        exposed = self.exposure.any(axis=0)
        return [np.flatnonzero(exposed & self.scale.informative(outcome)) for outcome in self.outcomes]

    @cached_property
    def instrument(self) -> Floats:
        """w (A - pi)."""
        return self.weights * self.residual

    @cached_property
    def fixed_part(self) -> Floats:
        """The part of U that is the same for all psi: the visits that are not active, and a fixed h."""
        total = np.zeros(self.blip.size)
        for k, columns in enumerate(self.blip.columns):
            rest = self.outcomes[k].copy()
            rest[self.active[k]] = 0
            if isinstance(self.baseline, np.ndarray):
                rest -= self.baseline[k]
            total[self.blip.places[:, k]] += (self.instrument * rest) @ columns
        return total


@frozen(eq=False)
class Summand:
    """The part of U for one category and one row of A: the sum of `weight * columns * residual * error`.

    Those four are w, x, A - pi and H - h, at each visit.
    """

    category: int
    exposure: int
    places: Ints
    columns: Floats
    weight: Floats
    residual: Floats
    error: Floats


@frozen(eq=False)
class _JacobianPart:
    """Some active visits' part of J: for exposures a and b, `left[a]' diag(weights[a, b]) right`."""

    visits: Ints
    blipped: Floats
    left: Sequence[Floats]
    right: Floats
    weights: Floats


@frozen(eq=False)
class PerVisitAt:
    """That equation at one psi. J is the sum of w (A - pi) A x x' times the scale's derivative of H."""

    moments: PerVisit
    psi: Floats

    @property
    def names(self) -> Sequence[str]:
        return self.moments.blip.names

    @property
    def value(self) -> Floats:
        return self._totals[0]

    @property
    def jacobian(self) -> Floats:
        return self._totals[1]

    def blipped(self, k: int, visits: Ints | slice = slice(None)) -> Floats:
        """H for one category: this is where the blip is removed."""
        moments, blip = self.moments, self.moments.blip
        effects = blip.columns[k][visits] @ self.psi[blip.places[:, k]].T
        removed = np.einsum("ai,ia->i", moments.exposure[:, visits], effects)
        return moments.scale.blip_down(moments.outcomes[k][visits], removed)

    def error(self, k: int) -> Floats:
        """H - h for one category, at every visit."""
        baseline = self.moments.baseline
        if callable(baseline):
            return self.blipped(k) - self.refitted[k].predictions
        return self.blipped(k) if baseline is None else self.blipped(k) - baseline[k]

    @cached_property
    def refitted(self) -> list[Refitted]:
        """Each category's outcome model, if it moves with psi."""
        refit = self.moments.baseline
        return [refit(k, self.blipped(k)) for k in range(len(self.moments.outcomes))] if callable(refit) else []

    def summands(self) -> Iterator[Summand]:
        moments = self.moments
        for k, columns in enumerate(moments.blip.columns):
            error = self.error(k)
            for j, residual in enumerate(moments.residual):
                yield Summand(k, j, moments.blip.places[j, k], columns, moments.weights, residual, error)

    def scores(self, clusters: Clusters) -> Floats:
        total, member = np.zeros((len(clusters), len(self.psi))), clusters.of(self.moments.visits)
        for each in self.summands():
            weights = each.weight * each.residual * each.error
            total[:, each.places] += summing(member, len(total), weights) @ each.columns
        return total

    def jacobians(self, clusters: Clusters) -> Iterator[tuple[slice, Floats]]:
        moments, blip, member = self.moments, self.moments.blip, clusters.of(self.moments.visits)
        count, at_once = len(clusters), max(_NUMBERS_AT_ONCE // blip.size**2, 1)
        active = [v[np.argsort(member[v], kind="stable")] if count > at_once else v for v in moments.active]
        edges = [np.searchsorted(member[v] // at_once, np.arange(count // at_once + 2)) for v in active]
        for number, some in enumerate(chunks(count, at_once)):
            total = np.zeros((some.stop - some.start, blip.size, blip.size))
            for k, visits in enumerate(active):
                for part in self._parts(k, visits[edges[k][number] : edges[k][number + 1]]):
                    groups = member[part.visits] - some.start
                    for a, b in product(range(len(moments.exposure)), repeat=2):
                        outer = np.einsum("ij,ik->ijk", part.left[a], part.right)
                        summed = summing(groups, len(total), part.weights[a, b]) @ outer.reshape(len(groups), -1)
                        blip.add(total, k, a, b, summed.reshape(-1, *outer.shape[1:]))
            yield some, total

    def _parts(self, k: int, visits: Ints) -> Iterator[_JacobianPart]:
        """At some of the active visits, in chunks small enough to hold x x' for each."""
        moments, columns = self.moments, self.moments.blip.columns[k]
        for some in chunks(len(visits), max(64 * CHUNK // columns.shape[1] ** 2, 16)):
            rows = visits[some]
            right, exposure, blipped = columns.take(rows, axis=0), moments.exposure[:, rows], self.blipped(k, rows)
            weights = (exposure * moments.scale.derivative(blipped))[None]
            if self.refitted:
                yield _JacobianPart(rows, blipped, [self._instruments[k][rows]], right, weights)
            else:
                weights = weights * moments.instrument.take(rows, axis=1)[:, None]
                yield _JacobianPart(rows, blipped, [right] * len(exposure), right, weights)

    @cached_property
    def _instruments(self) -> list[Floats]:
        """When h follows H, a visit's H counts only as far as h does not absorb it."""
        instrument, pairs = self.moments.instrument[0], zip(self.moments.blip.columns, self.refitted, strict=True)
        return [x * instrument[:, None] - h.leverage(x, instrument) for x, h in pairs]

    @cached_property
    def _totals(self) -> tuple[Floats, Floats]:
        moments, blip = self.moments, self.moments.blip
        value, jacobian = moments.fixed_part.copy(), np.zeros((blip.size, blip.size))
        for k, visits in enumerate(moments.active):
            if self.refitted:
                value[blip.places[:, k]] -= (moments.instrument * self.refitted[k].predictions) @ blip.columns[k]
            for part in self._parts(k, visits):
                value[blip.places[:, k]] += (moments.instrument.take(part.visits, axis=1) * part.blipped) @ part.right
                for a, b in product(range(len(moments.exposure)), repeat=2):
                    blip.add(jacobian, k, a, b, part.left[a].T @ (part.right * part.weights[a, b, :, None]))
        return value, jacobian
