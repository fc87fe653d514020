"""Says which predictions the equation uses though nothing in the rows fitted determines them, and what to do."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from mzic.arrays import Bools, Floats, Ints
from mzic.backends.protocol import Inestimable
from mzic.errors import counted, listing
from mzic.nuisances.base import NuisanceFit
from mzic.sample.inputs import Inputs
from mzic.sample.reading import level_groups

_NO_SAY = 1e-3
"""A visit whose treat - pi is under this share of the usual one has no say in the equation."""


def unlearned(nuisances: Mapping[str, NuisanceFit], residual: Floats, weights: Floats) -> list[str]:
    """`residual` is treat - pi at each visit, by exposure, and `weights` are the equation's."""
    say, found = np.abs(residual).max(axis=0), []
    for role, nuisance in nuisances.items():
        used = (weights > 0) & ((say > _NO_SAY * say.mean()) | (role == "treat"))
        place = np.arange(len(nuisance.train))[nuisance.places]
        causes: dict[str, tuple[Bools, dict[str, None], dict[str, None]]] = {}
        for (fit, own), inputs in zip(nuisance.fits, nuisance.inputs, strict=True):
            for each in fit.inestimable(own) + _flat_smooths(inputs, nuisance.train):
                if (visits := each.rows[place] & used).any():
                    cause, levels, terms = _cause(each, place[visits], inputs, nuisance)
                    before = causes.get(cause, (visits, levels, terms))
                    causes[cause] = before[0] | visits, before[1] | levels, before[2] | terms
        for cause, (visits, levels, terms) in causes.items():
            remedy = f"Remove `{' + '.join(terms)}` from `{role} ~`, or merge levels."
            if "fold" in cause:
                remedy = "Use folds=1, or a term that every fold can learn."
            elif "untreated" in cause and (term := _could_set_aside(nuisances, next(iter(terms)), visits)):
                remedy = f"Add `{term}` to `treat ~`, which takes those visits out of the comparison."
            found.append(
                f"Term not learned: in `{role} ~`, {'each of ' * (len(levels) > 1)}{listing(levels)} {cause}. "
                f"So the prediction for {counted(int(visits.sum()), 'visit')} is arbitrary, and the estimate may be "
                "biased. " + remedy
            )
    return found


def _could_set_aside(nuisances: Mapping[str, NuisanceFit], term: str, visits: Bools) -> str | None:
    """The term, if `treat ~` lacks it, may have it, and would leave most treated visits to compare."""
    if "treat" not in nuisances:
        return None
    sample, propensity = nuisances["treat"].task.sample, nuisances["treat"].inputs[0].layout
    block = next(each for each in nuisances["outcome"].inputs[0].layout.blocks if each.title == term)
    allowed = (block.on_calendar or not sample.bound.regional) and nuisances["treat"].task.learner.formula() is None
    missing = term not in (each.title for each in propensity.blocks)
    return term if allowed and missing and visits.sum() < 0.7 * np.count_nonzero(sample.received) else None


def _flat_smooths(inputs: Inputs, train: Bools) -> list[Inestimable]:
    """A smooth of a variable that has one value in the training rows has no column at all."""
    rows = np.zeros(len(train), dtype=bool)
    for factor in inputs.layout.factors:
        for variable, spline in zip(factor.variables, factor.splines, strict=False):
            if len(spline.knots) == 1:
                rows |= ~np.isclose(inputs.read(variable, factor.name), spline.knots[0])
    return [Inestimable(rows, train, np.zeros(inputs.layout.width, dtype=bool))] * bool(rows.any())


def _cause(
    found: Inestimable, rows: Ints, inputs: Inputs, nuisance: NuisanceFit
) -> tuple[str, dict[str, None], dict[str, None]]:
    """What is wrong, in words; the levels or columns of which it is true; and the terms that hold them."""
    blocks, in_folds = inputs.layout.blocks, nuisance.task.folds > 1
    for block in sorted(blocks, key=lambda block: len(block.factors)):
        if factors := [factor for factor in block.factors if factor.levels is not None]:
            names, member = level_groups(factors, inputs.rows, inputs.category)
            if len(lacking := np.setdiff1d(member[rows], member[found.train])):
                never = np.setdiff1d(lacking, member[nuisance.train])
                cause = "is in no fold but its own" if in_folds else "has no positive amount when untreated"
                cause = "is never seen untreated" if len(never) else cause
                holding = (b for b in blocks if {f.name for f in factors} <= {f.name for f in b.factors})
                levels = (names[each] for each in (never if len(never) else lacking))
                return cause, dict.fromkeys(levels), dict.fromkeys(each.title for each in holding)
    pairs = zip(blocks, inputs.layout.slices, strict=True)
    terms = [b for b, place in pairs if found.columns[place].any() or any(f.width == 0 for f in b.factors)]
    where = "in some training fold" if in_folds else "among the visits that it is fitted to"
    columns = list(compress(inputs.layout.names, found.columns)) or [block.title for block in terms]
    return f"cannot be told from the other terms {where}", dict.fromkeys(columns), dict.fromkeys(b.title for b in terms)
