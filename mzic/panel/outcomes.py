"""The amounts of a log, wide or as line items, summed to one row a visit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.arrays import Bools, Floats, Ints
from mzic.errors import DataError, counted, listing
from mzic.io.columns import amounts, declared, ordered
from mzic.io.frame import Frame, recode
from mzic.io.keys import merged

MOST_CATEGORIES = 1_000


@frozen(eq=False)
class Outcomes:
    categories: tuple[str, ...]
    amounts: Floats
    negative: str | None


def outcome_names(outcomes: str | Sequence[str]) -> tuple[str, ...]:
    names = (outcomes,) if isinstance(outcomes, str) else tuple(map(str, outcomes))
    if not names:
        raise DataError("The `outcomes` option is empty. Name at least one column.")
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"The `outcomes` option names {listing(map(repr, twice))} twice. Name each column once.")
    return names


def wide(frame: Frame, names: tuple[str, ...], rows: Ints, visit: Ints) -> Outcomes:
    """`rows` are the rows that count, and `visit` is the visit that each belongs to, in rising order."""
    result = np.empty((int(visit[-1]) + 1, len(names)))
    shared = np.bincount(visit)[visit] > 1
    negative = None
    for place, name in enumerate(names):
        values, below = _checked(frame, frame.need(name, "outcomes"), rows)
        negative = negative or below
        result[visit, place] = values
        if shared.any():
            together = visit[shared]
            result[together, place] = _sums(together, values[shared], len(result))[together]
    return Outcomes(names, result, negative)


def line_items(frame: Frame, category: str, amount: str, rows: Ints, visit: Ints, notes: list[str]) -> Outcomes:
    kinds = merged(frame, category, notes, quote=True)
    every = [str(label) for label in kinds.labels.tolist()]
    codes = kinds.codes[rows]
    used = [every[code] for code in np.flatnonzero(np.bincount(codes))]
    levels = declared(frame.column(category))
    names = ordered(frame.column(category), set(used)) if levels else used
    if unused := sorted({*every, *levels} - set(used)):
        notes.append(
            f"{counted(len(unused), 'level')} of {category!r} had no row that counts, and so no category: "
            f"{listing(map(repr, unused))}."
        )
    count = int(visit[-1]) + 1
    if len(names) > MOST_CATEGORIES:
        raise DataError(
            f"Column {category!r} of {frame.label} has {len(names):,} different values; the limit is "
            f"{MOST_CATEGORIES:,} categories. Group them, or name another column with the `category` option."
        )
    values, negative = _checked(frame, amount, rows)
    cells = visit * len(names) + recode(codes, pd.Index(names, dtype=object).get_indexer(every))
    return Outcomes(tuple(names), _sums(cells, values, count * len(names)).reshape(count, -1), negative)


def _checked(frame: Frame, name: str, rows: Ints) -> tuple[Floats, str | None]:
    values = amounts(frame, name)[rows]
    unusable: Bools = ~np.isfinite(values)
    if unusable.any():
        raise DataError(
            f"Column {name!r} is missing or infinite in {frame.locate(rows[unusable])}. Write 0 where "
            "there was none of it, or remove those rows."
        )
    below = rows[values < 0]
    return values, f"column {name!r}, {frame.locate(below)}" if below.size else None


def _sums(groups: Ints, values: Floats, count: int) -> Floats:
    # Adding in order of size makes even the last digit independent of the order of the rows.
    order = np.argsort(values)
    return np.asarray(np.bincount(groups[order], values[order], count), dtype=float)
