"""Breslow's partial likelihood of the visits, and its martingale residuals, by running sums over spells."""

from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import sparse

from mzic.arrays import Floats, Ints, summing
from mzic.backends.newton import Quadratic
from mzic.backends.protocol import Piece, VisitTask
from mzic.engine.clusters import Clusters


@frozen(eq=False)
class Risk:
    """The risk sets at some coefficients. Columns are measured from `Breslow.origin`."""

    coefficients: Floats
    rate: Floats
    """Per cell: the calendar's share of each subject's relative rate."""
    total: Floats
    own: Floats
    """Per cell: the subjects' own relative rates, summed, and summed with their own columns."""
    log_sum: Floats
    """Per period: the log of all relative rates, summed."""
    hazard: Floats
    """Per cell: `rate` times Breslow's baseline."""
    mean: Floats
    """Per period: the columns' mean, weighted by rate."""


@frozen(eq=False)
class Breslow:
    """The log likelihood is the sum over visits of v'gamma - log(sum of exp(v'gamma) over all at risk then)."""

    task: VisitTask

    @cached_property
    def origin(self) -> Floats:
        """Per period, the calendar columns' mean. The likelihood cannot see it, and rounding is spared it."""
        count = self.task.risk.at_risk
        return self._by_period(self.task.risk.calendar, count) / np.maximum(self._by_period(count), 1)[:, None]

    @cached_property
    def _calendar(self) -> Floats:
        calendar = self.task.risk.calendar
        self._by_region(calendar)[:] -= self.origin
        return calendar

    @cached_property
    def events(self) -> Floats:
        """Each visit's weight."""
        return self.task.weights(self.task.features.rows)

    @cached_property
    def per_period(self) -> Floats:
        return np.asarray(np.bincount(self.task.features.rows.period, self.events, self.task.risk.periods), dtype=float)

    @cached_property
    def _event_total(self) -> Floats:
        return self.task.risk.visits.design.total(self.events) - self.per_period @ self.origin

    def risk(self, coefficients: Floats) -> Risk:
        risk_set = self.task.risk
        classes, is_own = risk_set.classes, risk_set.is_own
        cells = classes.shape[1]
        sums, running = np.zeros((len(classes), cells + 1, 1 + is_own.sum())), False
        for piece in risk_set.pieces():
            rates, running = self._rates(piece, coefficients), piece.stop is not None
            for sign, where in ((1, piece.first), (-1, piece.stop)):
                if where is not None:
                    sums[piece.cells, :, 0] += sign * np.bincount(where, rates, cells + 1)
                    sums[piece.cells, :, 1:] += sign * (summing(where, cells + 1, rates) @ piece.own)
        sums = np.einsum("qc,qcj->cj", classes, (np.cumsum(sums, axis=1) if running else sums)[:, :-1])

        inside = classes.any(axis=0) & (True if self.task.cells is None else self.task.cells)
        linear = np.where(inside, self._calendar @ coefficients, -np.inf).reshape(-1, len(self.origin))
        top = linear.max(axis=0, initial=-1e300)
        rate = np.exp(linear - top).ravel()
        total = np.where(self.per_period > 0, self._by_period(sums[:, 0], rate), 1)
        mean = self._by_period(self._calendar, rate * sums[:, 0])
        mean[:, is_own] += self._by_period(sums[:, 1:], rate)
        hazard = rate * np.tile(self.per_period / total, len(linear))
        log_sum = np.where(self.per_period > 0, np.log(total) + top, 0)
        return Risk(coefficients, rate, sums[:, 0], sums[:, 1:], log_sum, hazard, mean / total[:, None])

    def at(self, coefficients: Floats) -> Quadratic:
        risk, is_own = self.risk(coefficients), self.task.risk.is_own
        information = self._calendar.T @ (self._calendar * (risk.hazard * risk.total)[:, None])
        mixed = self._calendar.T @ (risk.own * risk.hazard[:, None])
        information[:, is_own] += mixed
        information[is_own] += mixed.T
        running = self._running(risk.hazard)
        for piece in self.task.risk.pieces():
            expected = self._rates(piece, coefficients) * _over(piece, risk.hazard, running)
            information[np.ix_(is_own, is_own)] += piece.own.T @ (piece.own * expected[:, None])
        information -= risk.mean.T @ (risk.mean * self.per_period[:, None])
        loss = self.per_period @ risk.log_sum - self._event_total @ coefficients
        return Quadratic(float(loss), self._event_total - self.per_period @ risk.mean, information)

    def scores(self, risk: Risk, clusters: Clusters) -> Floats:
        """Each cluster's sum of (columns less their period's mean) times (visits less expected visits)."""
        visits = self.task.risk.visits
        groups = clusters.of(visits.rows)
        seen = visits.design.sums(self.events, groups, len(clusters))
        seen -= _period_sums(self.origin + risk.mean, visits.rows.period, self.events, groups, len(clusters))
        centred = (self._by_region(self._calendar) - risk.mean).reshape(self._calendar.shape)
        return seen - self._expected(risk, clusters, centred, with_own=True)

    def residuals(self, risk: Risk, clusters: Clusters, by_period: Floats) -> Floats:
        """Each cluster's sum of a function of the period times (visits less expected visits)."""
        rows = self.task.risk.visits.rows
        seen = _period_sums(by_period, rows.period, self.events, clusters.of(rows), len(clusters))
        by_cell = np.tile(by_period, (len(risk.hazard) // len(by_period), 1))
        return seen - self._expected(risk, clusters, by_cell, with_own=False)

    def _expected(self, risk: Risk, clusters: Clusters, by_cell: Floats, *, with_own: bool) -> Floats:
        is_own = self.task.risk.is_own
        if clusters.by_cell:
            result: Floats = summing(clusters.member, len(clusters), risk.hazard * risk.total) @ by_cell
            if with_own:
                result[:, is_own] += summing(clusters.member, len(clusters), risk.hazard) @ risk.own
            return result
        result = np.zeros((len(clusters), by_cell.shape[1]))
        by_cell = by_cell * risk.hazard[:, None]
        running, running_hazard = self._running(by_cell), self._running(risk.hazard)
        for piece in self.task.risk.pieces():
            values = _over(piece, by_cell, running)
            if with_own:
                values[:, is_own] += piece.own * _over(piece, risk.hazard, running_hazard)[:, None]
            present, groups = np.unique(clusters.member[piece.spell], return_inverse=True)
            result[present] += summing(groups, len(present), self._rates(piece, risk.coefficients)) @ values
        return result

    def _rates(self, piece: Piece, coefficients: Floats) -> Floats:
        rates: Floats = np.exp(piece.own @ coefficients[self.task.risk.is_own])
        for weights in (self.task.risk.spell_weights, self.task.spells):
            if weights is not None:
                rates *= weights[piece.spell]
        return rates

    def _running(self, by_cell: Floats) -> list[Floats]:
        """For each class, the sum of its cells' values before each cell."""
        zero = np.zeros((1, *by_cell.shape[1:]))
        return [np.concatenate([zero, np.cumsum((by_cell.T * mask).T, axis=0)]) for mask in self.task.risk.classes]

    def _by_region(self, by_cell: NDArray[Any]) -> NDArray[Any]:
        periods = self.task.risk.periods
        return by_cell.reshape(len(by_cell) // periods, periods, *by_cell.shape[1:])

    def _by_period(self, by_cell: Floats | Ints, weights: Floats | Ints | None = None) -> Floats:
        values = self._by_region(by_cell)
        if weights is None:
            return np.asarray(values.sum(axis=0), dtype=float)
        return np.asarray(np.einsum("rt,rt...->t...", self._by_region(weights), values), dtype=float)


def _over(piece: Piece, by_cell: Floats, running: list[Floats]) -> Floats:
    """The sum of the cells' values over each run of the piece."""
    if piece.stop is None:
        return by_cell.take(piece.first, axis=0)
    return running[piece.cells].take(piece.stop, axis=0) - running[piece.cells].take(piece.first, axis=0)


def _period_sums(by_period: Floats, period: Ints, weights: Floats, groups: Ints, count: int) -> Floats:
    pairs = sparse.coo_array((weights, (groups, period)), shape=(count, len(by_period)))
    return np.asarray(pairs @ by_period)
