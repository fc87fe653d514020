"""Intervals under parallel trends, where a few treated clusters, or just one, may carry a term."""

from collections.abc import Iterator
from itertools import compress
from typing import cast

import numpy as np
from attrs import evolve, field, frozen
from scipy import special

from mzic.arrays import Floats, chunks, solve_scaled
from mzic.design import Design
from mzic.engine.clusters import Clusters, Members
from mzic.engine.moments import ClusterSums
from mzic.engine.per_period import PerPeriodAt
from mzic.engine.runs import Groups, Product, Values
from mzic.engine.variance import NUMBERS_AT_ONCE, VARIANCES, Variance
from mzic.errors import EstimationError, counted, listing
from mzic.estimation.state import Solution
from mzic.nuisances.period_outcome import OverRuns
from mzic.shards import Sharded

_FEWEST_CONTROLS = 3
_USUAL_SAMPLING = 2 / 3
"""In the working model, this share of the noise falls with a cluster's size, and the rest is a shock to all of it.
Satterthwaite's rule errs on the wide side, so intervals keep their level even if all the noise is shocks."""
_SAMPLING = np.linspace(0, 1, 21)
"""Shares of a cluster's variance that may fall with its size. They are averaged by their normal likelihood."""


@frozen(eq=False)
class _Leverage:
    """Of some clusters."""

    shares: Floats
    """Clusters by terms: each one's part in the information on a term, but for what it alone informs."""
    lone: dict[int, Floats]
    """For each that alone informs some combinations of the terms, the projection on those."""
    alone: Floats
    """By term, their part in its information."""


@frozen(eq=False)
class _Spread:
    """What `TrendSolution` works out once for some clusters."""

    influence: Sharded[Floats]
    df: Floats
    controls: int
    """How many clusters took the place of one that is alone; 0 if none is."""
    only_one: bool


@frozen(eq=False)
class TrendSolution(Solution):
    """The jackknife cannot leave out a cluster that alone informs a term. There, each untreated cluster is given that
    one's treatment in turn, and the spread of those estimates is its noise. They are further rows of the influence.
    """

    _spreads: dict[Clusters, _Spread] = field(factory=dict, init=False)

    def moved(self, clusters: Clusters, variance: Variance) -> Sharded[Floats]:
        return (
            self._spread(clusters).influence
            if variance is VARIANCES["jackknife"]
            else super().moved(clusters, variance)
        )

    def term_df(self, clusters: Clusters, variance: Variance) -> Floats | None:
        return self._spread(clusters).df if self.has_errors(variance) else None

    def describe(self, clusters: Clusters, variance: Variance, count: int) -> str:
        if not self.has_errors(variance):
            return variance.describe(count)
        spread = self._spread(clusters)
        low, high = (f"{each:,.{int(each < 20)}f}" for each in (spread.df.min(), spread.df.max()))
        lone = (
            f", and where one treated cluster stands alone, its treatment given to {spread.controls:,} others in turn"
        )
        df = low if low == high else f"{low} to {high}"
        return f"jackknife{lone * bool(spread.controls)}; Student quantiles, {df} effective df"

    def reassigned(self, clusters: Clusters) -> Sharded[Floats] | None:
        """If one cluster is all that is treated: to first order, what each other would have had in its place."""
        spread = self._spread(clusters)
        if not spread.only_one:
            return None
        rows = spread.influence.view(lambda each, members: each[len(members) :], clusters.listed)
        return rows.view(lambda each, count: each[each.any(axis=1)] * np.sqrt(count), spread.controls)

    def _spread(self, clusters: Clusters) -> _Spread:
        if clusters not in self._spreads:
            root = self.root
            sums = root.by_cluster(clusters, self.scores(clusters, corrected=True)).kept()
            leverage, inverse = sums.map(_leverage), solve_scaled(root.jacobian, np.eye(len(root.psi)))
            influence, controls = sums.map(_jackknife, leverage), []
            for shard, lone in enumerate(found := leverage.gather(lambda each: each.lone)):
                for g, projection in lone.items():
                    which = Sharded.of(*(g if each == shard else -1 for each in range(len(found))))
                    scores, count = _reassigned(cast(OverRuns, self.nuisances["outcome"]).solved, clusters, which)
                    if count < _FEWEST_CONTROLS:
                        terms = listing(compress(root.names, np.abs(projection).max(axis=1) > 1e-4))
                        raise EstimationError(
                            f"too few clusters for the variance of {terms}: one treated cluster alone informs it, and "
                            f"only {counted(count, 'other')} can take its place. Drop or share it in `effect ~`."
                        )
                    influence = influence.map(
                        lambda own, more, by: np.vstack([own, more @ by.T]), scores, projection @ inverse
                    )
                    controls.append(count)
            df = _effective_df(
                leverage, _control_shares(root.parts, clusters), min(controls, default=3) - 2, clusters.count - 1
            )
            only_one = len(controls) == 1 and bool((leverage.sum(lambda each: each.alone) > 1 - 1e-6).all())
            self._spreads[clusters] = _Spread(influence, df, min(controls, default=0), only_one)
        return self._spreads[clusters]


def _leverage(sums: ClusterSums) -> _Leverage:
    size = len(sums.names)
    inverse, shares, lone, alone = solve_scaled(sums.jacobian, np.eye(size)), [np.empty((0, size))], {}, np.zeros(size)
    for some in chunks(len(sums.scores), max(NUMBERS_AT_ONCE // size**2, 1)):
        parts = inverse @ sums.jacobians(some)
        for g in np.flatnonzero(np.einsum("gjj->g", parts) > 0.5).tolist():
            values, vectors = np.linalg.eig(parts[g])
            if (whole := np.abs(values - 1) < 1e-6).any():
                # The left vectors come from the transpose, since the others may be dependent.
                others, left = np.linalg.eig(parts[g].T)
                right, left = vectors[:, whole], left[:, np.abs(others - 1) < 1e-6].T
                lone[some.start + g] = projection = (right @ np.linalg.solve(left @ right, left)).real
                parts[g] -= projection
                alone += np.diag(projection @ inverse) / np.diag(inverse)
        shares.append(np.einsum("gjk,kj->gj", parts, inverse) / np.diag(inverse))
    return _Leverage(np.vstack(shares), lone, alone)


def _jackknife(sums: ClusterSums, leverage: _Leverage) -> Floats:
    def jacobians(some: slice) -> Floats:
        parts = sums.jacobians(some)
        for g, projection in leverage.lone.items():
            if some.start <= g < some.stop:
                parts[g - some.start] -= sums.jacobian @ projection
        return parts

    return VARIANCES["jackknife"].influence(evolve(sums, jacobians=jacobians))


def _effective_df(leverage: Sharded[_Leverage], controls: Sharded[Floats], lone_df: int, most: int) -> Floats:
    """After Bell and McCaffrey: those at which Student's 97.5% quantile is right, under a working model of the noise.

    The jackknife's variance is then a sum of three scaled chi-squares: of the treated, the controls and the lone.
    That allows for its upward bias too. The tail of the t statistic is Craig's integral, solved by bisection.
    """
    alone = leverage.sum(lambda each: each.alone) ** 2
    groups = (
        _traces(leverage.view(lambda each: each.shares)),
        _traces(controls),
        np.array([alone, alone, alone**2 / lone_df]),
    )
    true, mean, square = np.stack(np.broadcast_arrays(*groups), axis=1) + 1e-100
    df, sines = np.maximum(mean**2 / square, 1), np.sin((np.arange(64) + 0.5) * np.pi / 128)[:, None, None]
    low, high = (np.full(len(alone), special.stdtrit(each, 0.975)) for each in (most, 1))
    for _ in range(40):
        reach = np.sqrt(low * high)
        tail = np.exp(-(df / 2 * np.log1p((reach / sines) ** 2 * mean / df / true.sum(axis=0))).sum(axis=1)).mean(
            axis=0
        )
        low, high = np.where(tail > 0.05, (reach, high), (low, reach))
    return np.asarray(special.stdtridf(0.975, high))


def _traces(shares: Sharded[Floats]) -> Floats:
    """For each column of weights: a weighted mean's variance, and the traces of the covariance of its jackknife values
    and of the square of that.
    """
    total, squares = shares.sum(lambda each: (each.sum(axis=0), (each**2).sum(axis=0)))
    whole = np.where(total > 1e-6, total, np.inf)

    # The weights' mean square is both the weighted mean's variance and the size at which a cluster's own is 1.
    size = squares / whole**2

    def sums(each: Floats) -> Floats:
        weights = np.clip(np.abs(each) / whole, 1e-30, 1 - 1e-6)
        own = 1 - _USUAL_SAMPLING + _USUAL_SAMPLING * size / weights
        d, e = (weights / (1 - weights)) ** 2, size / 2 - weights * own
        return np.array([x.sum(axis=0) for x in (d, d * e, d * e**2, d * (own + 2 * e), d**2 * own * (own + 4 * e))])

    a0, a1, a2, trace, diagonal = shares.sum(sums)
    return np.array([squares, trace * total**2, (diagonal + 2 * a0 * a2 + 2 * a1**2) * total**4])


def _control_shares(parts: Sharded[PerPeriodAt], clusters: Clusters) -> Sharded[Floats]:
    """Each cluster's part in the trend that the treated rows are compared with, as one column."""

    def masses(part: PerPeriodAt) -> Floats:
        rows, kinds = part.moments.delays[0].rows, (part.moments.exposure[0], _untreated(part))
        return np.array([[rows.weighted(each).sum_by(_periods(part), x) for each in kinds] for x in _slopes(part)])

    def shares(part: PerPeriodAt, members: Members) -> Floats:
        rows, periods = part.moments.delays[0].rows.weighted(_untreated(part)), _periods(part)
        each = (
            rows.weighted(periods.spread(own)).sum_by(rows.groups(members), x)
            for own, x in zip(weights, _slopes(part), strict=True)
        )
        return np.asarray(sum(each) / len(weights))[:, None]

    treated, untreated = parts.sum(masses).swapaxes(0, 1)
    weights = _over(_over(treated, treated.sum(axis=1, keepdims=True)), untreated)
    return clusters.total(parts.view(shares, clusters.members)).kept()


def _reassigned(parts: Sharded[PerPeriodAt], clusters: Clusters, lone: Sharded[int]) -> tuple[Sharded[Floats], int]:
    """The score that the lone cluster would have had with each untreated one's relative residuals; and their number.

    A small cluster is noisier than a large one, so each is rescaled to the lone one's size, as Ferman and Pinto do.
    The scores are divided by the root of that number, so that their squares add up to a variance.
    """

    def profile(part: PerPeriodAt, members: Members, g: int) -> Floats:
        """By category and period, the lone cluster's sums of h': in all, when treated, and times U's columns."""
        rows, periods, found = part.moments.delays[0].rows, _periods(part), []
        own = rows.groups(members).spread(1.0 * (np.arange(len(members)) == g))
        for k, slope in enumerate(_slopes(part)):
            values = Values([own * each for each in slope.products])
            sums = [each.sum_by(periods, values) for each in (rows, rows.weighted(part.moments.exposure[0]))]
            found.append(np.column_stack([*sums, part.summed(0, part.sides(0, k, absorbed=True), values, periods)]))
        return np.array(found)

    def sums(part: PerPeriodAt, members: Members) -> Floats:
        """By cluster and category: its treated rows and its sum of h' while the lone one is treated; its scores."""
        rows, periods, found = part.moments.delays[0].rows, _periods(part), []
        groups, untreated = rows.groups(members), rows.weighted(_untreated(part))
        for k, slope in enumerate(_slopes(part)):
            then, columns = (
                periods.spread((lones[k, :, 1] > 1e-9 * own_mass[k]).astype(float)),
                _over(lones[k, :, 2:], lones[k, :, :1]),
            )
            size, runs = columns.shape[1], rows.runs
            design = Design(
                columns[periods.member], runs.first, np.empty((len(runs), 0)), np.ones(size, bool), np.zeros(size)
            )
            treated = rows.weighted(then * part.moments.exposure[0]).counted.sum_by(groups)
            scores = untreated.totals_by(groups, design, part.error(0, k))
            found.append(np.column_stack([treated, untreated.weighted(then).sum_by(groups, slope), scores]))
        return np.stack(found, axis=1)

    def mass_of(each: Floats) -> Floats:
        return np.asarray(np.where((each[..., 0] < 0.5) & (each[..., 1] > 1e-9 * own_mass), each[..., 1], 0))

    def scaled(each: Floats) -> Floats:
        """Clusters by categories by terms. A cluster's residuals are too small by its own share of the trend."""
        mass = mass_of(each)
        return np.asarray(each[..., 2:] * _over(own_mass * (mass > 0), mass * (1 - _over(mass, total)))[..., None])

    def noise(mass: Floats, sampling: Floats) -> Floats:
        """A cluster's variance, against that of one of the mean size, if this share of it falls with the size."""
        return np.asarray(1 - sampling + sampling * _over(total / np.maximum(counts, 1), mass) + (mass <= 0))

    def likelihood(each: Floats) -> Floats:
        mass, squares = mass_of(each), (scaled(each) ** 2).sum(axis=2)
        variances = noise(mass, _SAMPLING[:, None, None])
        return np.array([(squares / variances).sum(axis=1), (np.log(variances) * (mass > 0)).sum(axis=1)])

    def scores(each: Floats) -> Floats:
        result = np.zeros((len(each), terms.size))
        resized = (
            scaled(each) * np.sqrt(_over(noise(own_mass, sampling) / noise(mass_of(each), sampling), counts))[..., None]
        )
        for k, places in enumerate(terms.places[0]):
            result[:, places] += resized[:, k]
        return result

    lones, terms = parts.sum(profile, clusters.members, lone), parts.first(lambda part: part.moments.terms)
    own_mass = lones[:, :, 1].sum(axis=1)
    found = clusters.total(parts.view(sums, clusters.members)).kept()
    total, counts = found.sum(lambda each: (mass_of(each).sum(axis=0), (mass_of(each) > 0).sum(axis=0)))
    squares, logs = found.sum(likelihood)
    sampling = _SAMPLING @ special.softmax(-(counts * np.log(squares + 1e-300) + logs) / 2, axis=0)
    return found.view(scores), int(counts[own_mass > 0].min())


def _slopes(part: PerPeriodAt) -> Iterator[Values]:
    """h' for each category: h for ratios, and 1 for differences."""
    moments = part.moments
    assert moments.baseline is not None
    for k in range(len(moments.outcomes)):
        yield Values(moments.baseline.mean(0, k) if moments.scale.logarithmic else [Product()])


def _untreated(part: PerPeriodAt) -> Product:
    exposure = part.moments.exposure[0]
    return Product(shared=1 - exposure.shared) if part.moments.assignment.by_cell else Product(own=1 - exposure.own)


def _periods(part: PerPeriodAt) -> Groups:
    count = part.moments.periods
    return Groups(np.arange(part.moments.delays[0].rows.runs.cells) % count, True, count)


def _over(part: Floats, whole: Floats) -> Floats:
    return np.asarray(part / np.where(whole > 0, whole, np.inf))
