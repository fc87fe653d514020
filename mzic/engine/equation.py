"""The estimating equation: U(psi), the sum over visits and categories of w x (A - pi) (H - h)."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Protocol

import numpy as np
from attrs import frozen

from mzic.arrays import CHUNK, Floats, Ints, chunks
from mzic.engine.effect import Effect
from mzic.engine.scales import Scale


class Curve(Protocol):
    """One category's h, when it is refitted for each psi."""

    def predict(self) -> Floats: ...

    def leverage(self, columns: Floats, scale: Floats) -> Floats:
        """The derivative of the sum of `scale * columns * h` in each visit's H."""


@frozen(eq=False)
class Equation:
    scale: Scale
    effect: Effect
    outcomes: Floats
    """Categories by visits."""
    exposure: Floats
    residual: Floats
    """Blocks by visits: A, and A - pi."""
    weights: Floats
    baseline: Floats | Callable[[int, Floats], Curve] | None
    """h by category and visit; or a function that fits a category's h to its H; or None for 0."""

    def at(self, psi: Floats) -> "Evaluation":
        return Evaluation(self, psi)

    @cached_property
    def active(self) -> list[Ints]:
        """For each category, the visits at which H depends on psi."""
        exposed = self.exposure.any(axis=0)
        if not self.scale.multiplies:
            return [np.flatnonzero(exposed)] * len(self.outcomes)
        return [np.flatnonzero(exposed & (outcome != 0)) for outcome in self.outcomes]

    @cached_property
    def instrument(self) -> Floats:
        return self.weights * self.residual

    @cached_property
    def fixed_part(self) -> Floats:
        """The part of U that is the same for all psi: the visits that are not active, and a fixed h."""
        total = np.zeros(self.effect.size)
        for k, columns in enumerate(self.effect.columns):
            rest = self.outcomes[k].copy()
            rest[self.active[k]] = 0
            if isinstance(self.baseline, np.ndarray):
                rest -= self.baseline[k]
            total[self.effect.places[:, k]] += (self.instrument * rest) @ columns
        return total


@frozen(eq=False)
class Slopes:
    """Some active visits' part of J: for blocks b and c, `left[b]' diag(weights[b, c]) right`."""

    visits: Ints
    removed: Floats
    left: Sequence[Floats]
    right: Floats
    weights: Floats


@frozen(eq=False)
class Evaluation:
    """The equation at one psi."""

    equation: Equation
    psi: Floats

    def removed(self, k: int) -> Floats:
        """H for one category, at every visit."""
        eq = self.equation
        effect = np.einsum("bi,ib->i", eq.exposure, eq.effect.columns[k] @ self.psi[eq.effect.places[:, k]].T)
        return eq.scale.remove(eq.outcomes[k], effect)

    @cached_property
    def curves(self) -> list[Curve]:
        refit = self.equation.baseline
        return [refit(k, self.removed(k)) for k in range(len(self.equation.outcomes))] if callable(refit) else []

    def error(self, k: int) -> Floats:
        """H - h for one category, at every visit."""
        baseline = self.equation.baseline
        if callable(baseline):
            return self.removed(k) - self.curves[k].predict()[:, 0]
        return self.removed(k) if baseline is None else self.removed(k) - baseline[k]

    def slopes(self, k: int, visits: Ints) -> Iterator[Slopes]:
        """At some of the active visits, in chunks small enough to hold x x' for each."""
        eq, columns = self.equation, self.equation.effect.columns[k]
        coefficients = self.psi[eq.effect.places[:, k]]
        for part in chunks(len(visits), max(64 * CHUNK // columns.shape[1] ** 2, 16)):
            rows = visits[part]
            right, exposure = columns.take(rows, axis=0), eq.exposure.take(rows, axis=1)
            removed = eq.scale.remove(eq.outcomes[k][rows], np.einsum("bi,ib->i", exposure, right @ coefficients.T))
            weights = (exposure * eq.scale.slope(removed))[None]
            if self.curves:
                yield Slopes(rows, removed, [self._instruments[k][rows]], right, weights)
            else:
                weights = weights * eq.instrument.take(rows, axis=1)[:, None]
                yield Slopes(rows, removed, [right] * len(exposure), right, weights)

    @cached_property
    def _instruments(self) -> list[Floats]:
        """When h follows H, a visit's H counts only as far as h does not absorb it."""
        instrument, columns = self.equation.instrument[0], self.equation.effect.columns
        return [x * instrument[:, None] - h.leverage(x, instrument) for x, h in zip(columns, self.curves, strict=True)]

    @cached_property
    def value_and_slope(self) -> tuple[Floats, Floats]:
        """U, and J, which is minus its Jacobian."""
        eq, effect = self.equation, self.equation.effect
        value, slope = eq.fixed_part.copy(), np.zeros((effect.size, effect.size))
        for k, visits in enumerate(eq.active):
            if self.curves:
                value[effect.places[:, k]] -= (eq.instrument * self.curves[k].predict()[:, 0]) @ effect.columns[k]
            for part in self.slopes(k, visits):
                value[effect.places[:, k]] += (eq.instrument.take(part.visits, axis=1) * part.removed) @ part.right
                for b, c in product(range(len(eq.exposure)), repeat=2):
                    effect.add(slope, k, b, c, part.left[b].T @ (part.right * part.weights[b, c, :, None]))
        return value, slope
