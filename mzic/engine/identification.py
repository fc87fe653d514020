"""Checks, before solving, that the data can tell each term of the effect from the others."""

import numpy as np

from mzic.arrays import Floats, chunks, independent, solve_scaled
from mzic.engine.effect import Effect
from mzic.engine.equation import Equation
from mzic.errors import EstimationError, listing

_NOTHING = 1e-7
"""A term that keeps less than this share of its information has none."""


def effect_gram(effect: Effect, weights: Floats) -> Floats:
    """Terms by terms, with one row of weights for each block."""
    total = np.zeros((effect.size, effect.size))
    for block, each in enumerate(weights):
        grams: dict[int, Floats] = {}
        for k, columns in enumerate(effect.columns):
            if id(columns) not in grams:
                grams[id(columns)] = _gram(columns, each)
            effect.add(total, k, block, block, grams[id(columns)])
    return total


def _gram(columns: Floats, weights: Floats) -> Floats:
    parts = (columns[rows].T @ (columns[rows] * weights[rows, None]) for rows in chunks(len(columns)))
    return sum(parts, np.zeros((columns.shape[1],) * 2))


def check_identified(equation: Equation) -> Floats:
    """Raises if a term cannot be estimated. Returns the mean of x x', which measures steps in psi."""
    effect = equation.effect
    share = equation.weights / equation.weights.sum()
    metric = effect_gram(effect, np.broadcast_to(share, equation.exposure.shape))
    if (aliased := ~independent(metric, tolerance=1e-10)).any():
        first = int(np.argmax(aliased))
        size = np.sqrt(np.diag(metric))
        made_of = (
            np.abs(solve_scaled(metric[:first, :first], metric[:first, first])) * size[:first] > 1e-6 * size[first]
        )
        cause = f"a combination of {listing(effect.named(made_of))}" if made_of.any() else "0 at every visit"
        raise EstimationError(
            f"`effect ~` has aliased terms: {listing(effect.named(aliased))}. {effect.names[first]} is {cause}. "
            "Remove one of them, or centre a column that lies far from 0."
        )

    spread = np.maximum(equation.exposure**2 @ share, 1e-300)[:, None]
    if terms := _uninformed(effect, metric, effect_gram(effect, share * equation.residual**2 / spread)):
        raise EstimationError(
            f"no variation in treatment is left to estimate {listing(terms)}: there, `treat ~` predicts the "
            "treatment exactly, or it never varies. Drop what determines the treatment from `treat ~`, or drop "
            "those terms from `effect ~`."
        )

    informed = np.zeros_like(metric)
    for k, visits in enumerate(equation.active):
        columns = effect.columns[k].take(visits, axis=0)
        for block, exposure in enumerate(equation.exposure):
            effect.add(informed, k, block, block, _gram(columns, share[visits] * (exposure[visits] != 0)))
    if terms := _uninformed(effect, metric, informed, _NOTHING / 1e3):
        raise EstimationError(
            f"no treated visit{' with a positive outcome' * equation.scale.multiplies} informs {listing(terms)}. "
            "Drop or share those terms in `effect ~`, or merge rare categories or levels."
        )
    return metric


def _uninformed(effect: Effect, metric: Floats, gram: Floats, tolerance: float = _NOTHING) -> list[str]:
    size = np.sqrt(np.diag(metric))
    whiten = np.linalg.inv(np.linalg.cholesky(metric / np.outer(size, size))) / size
    return effect.named(~independent(whiten @ gram @ whiten.T, np.ones(effect.size), tolerance))
