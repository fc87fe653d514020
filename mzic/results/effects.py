"""Each category's effect at chosen modifier values, averaged over the treated visits for the rest."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve

from mzic.arrays import Floats
from mzic.errors import SpecError, listing, suggestion
from mzic.formula.binding import code
from mzic.formula.factors import Factor, label
from mzic.formula.variables import Named, Point, Variable
from mzic.io.frame import find
from mzic.results import tables
from mzic.results.averages import Averages, FromData, Key, exposed
from mzic.results.evidence import Evidence
from mzic.results.record import Quantity, Record
from mzic.sample.reading import finite

MAX_GROUPS = 1_000

Groups = Iterable[tuple[dict[str, Any], Averages, set[int] | None]]
"""For each level of `by`: its keys, its averages, and the blocks of exposure that it has visits for."""


def effects_table(
    record: Record, groups: Groups, at: Mapping[str, Any], level: float = 0.95, adjust: str | None = None
) -> pd.DataFrame:
    index, weights = contrasts(record, groups, at)
    spread = weights @ record.covariance
    covariance = spread @ weights.T if adjust == "max-t" else np.einsum("ij,ij->i", spread, weights)
    estimates = weights @ record.estimates
    table = tables.tidy(
        index, estimates, covariance, record.freedom, level=level, exponentiate=record.ratios, adjust=adjust
    )
    table = table.rename(columns={"estimate": record.settings["scale"]})
    table = table[[record.settings["scale"], "conf_low", "conf_high", "p_value", "std_error"]]
    if record.ratios:
        table.insert(4, "log_ratio", estimates)
    return table


def contrasts(record: Record, groups: Groups, at: Mapping[str, Any]) -> tuple[pd.Index, Floats]:
    """The rows of the table, and each one's weights on the coefficients."""
    if not isinstance(at, Mapping):
        raise SpecError('at= maps modifiers to values, as in at={"hday": 1} or at={"age": [30, 50]}.')
    known = modifiers(record)
    listed = {name: value for name, value in at.items() if np.ndim(value) or isinstance(value, range)}
    spelled = {name: find(str(name), known) or "" for name in at}
    for name in at:
        if not spelled[name]:
            raise SpecError(f"at= names {name!r}, which does not modify the effect. {suggestion(name, known)}")
    if len(set(spelled.values())) < len(spelled):
        raise SpecError(f"at= sets one variable twice, among {listing(map(repr, at))}. Keep one spelling.")
    keys, rows = [], []
    for (group, averages, blocks), values in product(groups, product(*listed.values())):
        if both := [name for name in group if find(name, known) in spelled.values()]:
            raise SpecError(f"{both[0]} is in both at= and by=, so the rows would not be what they say. Keep one.")
        varied = dict(zip(listed, values, strict=True))
        given = {spelled[n]: _coded(n, known[spelled[n]], value) for n, value in {**at, **varied}.items()}
        for quantity in record.quantities:
            if blocks is None or quantity.block in blocks:
                rows.append(_weights(record, quantity, averages, given))
                # A user's column may be called what one of the table's own keys is.
                theirs = {f"`{k}`" if k in (*quantity.keys, "category") else k: v for k, v in (group | varied).items()}
                keys += [{**theirs, **quantity.keys, "category": each} for each in record.categories]
    if not rows:
        raise SpecError("at= has an empty list of values.")
    frame = pd.DataFrame(keys)
    return frame.set_index(list(frame.columns)).index, np.vstack(rows)


def modifiers(record: Record) -> dict[str, Variable]:
    """What `at` can set: the names in the formulas' terms, and those that they are defined from."""
    variables = (v for layout in record.layouts.values() for factor in layout.factors for v in factor.variables)
    parts = [part for v in variables for part in v.parts if isinstance(part, Named) and any(part.leaves)]
    return {part.name: part for part in reversed(parts) if part.name != "treat"}


def _coded(name: str, variable: Variable, value: object) -> float:
    try:
        coded = code(variable, value)
    except ValueError as error:
        raise SpecError(f"at= cannot set {name}: {error}") from None
    if not np.isfinite(coded):
        raise SpecError(f"at= cannot set {name} to {value}.")
    return coded


def _weights(record: Record, quantity: Quantity, averages: Averages, at: Mapping[str, float]) -> Floats:
    """Categories by coefficients."""
    categories = len(record.categories)
    weights = np.zeros((categories, len(record.names) + 1))
    for addend in quantity.addends:
        layout, given = record.layouts[addend.formula], {**at, **addend.given}
        for number, (block, place) in enumerate(zip(layout.blocks, layout.slices, strict=True)):
            settled = [_columns(factor, given) for factor in block.factors]
            free = tuple(j for j, columns in enumerate(settled) if columns is None)
            mean = np.ones((1, 1))
            if free:
                unsettled = evolve(block, factors=tuple(block.factors[j] for j in free))
                key = Key(quantity.block, addend.formula, number, free, addend.given.get("treat"))
                mean = averages.mean(key, unsettled, given)
            shape = [factor.width if j in free else 1 for j, factor in enumerate(block.factors)]
            mean = mean.reshape(len(mean), *shape)
            for j, columns in enumerate(settled):
                if columns is not None:
                    mean = mean * columns.reshape(-1, *[1] * (len(shape) - j - 1))
            weights[np.arange(categories)[:, None], addend.places[:, place]] += addend.sign * mean.reshape(
                len(mean), -1
            )
    return weights[:, :-1]


def _columns(factor: Factor, given: Mapping[str, float]) -> Floats | None:
    """The factor's columns, if the given values settle them."""
    point = Point(given)
    values = [point.read(variable)[0] for variable in factor.variables]
    if not np.isfinite(values).all():
        return None
    if factor.levels is not None and values[0][0] not in factor.levels:
        seen = listing(label(factor.variables[0], level) for level in factor.levels)
        raise SpecError(f"at= gives {factor.name} a level that no visit had. It was fitted with {seen}.")
    for name, spline, value in zip(factor.variable_names, factor.splines, values, strict=False):
        slack = 1e-9 * np.ptp(spline.knots)
        if not spline.knots[0] - slack <= value[0] <= spline.knots[-1] + slack:
            raise SpecError(
                f"at= sets {name} to {value[0]:g}, but {factor.name} was fitted from {spline.knots[0]:g} "
                f"to {spline.knots[-1]:g}. Choose a value in that range."
            )
    return np.asarray(factor.columns(values)[0])


def groups_by(evidence: Evidence, names: list[str]) -> Iterator[tuple[dict[str, Any], Averages, set[int]]]:
    """The treated visits, split by the values of some variables."""
    study = evidence.study
    treated = [exposed(evidence, block) for block in range(len(evidence.root.equation.exposure))]
    anywhere = np.any(treated, axis=0)
    variables = [study.bound.named("by", name) for name in names]
    values = np.hstack([finite(v, study.visits[anywhere], name) for v, name in zip(variables, names, strict=True)])
    levels, member = np.unique(values, axis=0, return_inverse=True)
    if len(levels) > MAX_GROUPS:
        raise SpecError(
            f"by= gives {len(levels):,} groups; the limit is {MAX_GROUPS:,}. For a continuous one, pass at= a list."
        )
    for number, level in enumerate(levels):
        among = np.zeros(len(anywhere), dtype=bool)
        among[anywhere] = member.ravel() == number
        keys = {
            name: label(v, value) if v.labels else int(value) if value.is_integer() else value
            for name, v, value in zip(names, variables, level.tolist(), strict=True)
        }
        yield (
            keys,
            FromData(evidence, among),
            {block for block, each in enumerate(treated) if (each & among).any()},
        )
