"""Notes on columns that may not be read as their author meant."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import pandas as pd
import pyarrow as pa

from mzic.errors import DataError, listing
from mzic.io.frame import Frame, fold, tally
from mzic.panel.aligned import Columns

_MOST_LABELS = 1_000
"""A column with more is an id or free text, and is not looked at."""


def covariates(frame: Frame, notes: list[str]) -> Columns:
    table = Columns(frame)
    for name, column in frame.columns.items():
        # An error in a column matters only once the column is used.
        with suppress(DataError, TypeError, UnicodeError, pa.ArrowException):
            if column is not None and column.dtype.kind in "OU" and len(column.unique()) <= _MOST_LABELS:
                notes.extend(f"Column {name!r} of the {frame.title} {doubt}" for doubt in _doubts(table, name))
    return table


def _doubts(table: Columns, name: str) -> Iterator[str]:
    column, values = table.frame.column(name), table.values(name)
    if not isinstance(values, pd.Categorical):
        if isinstance(column, pd.Categorical) and len(column.categories) > 2:
            yield (f"is categorical but holds numbers, and is read as numbers. For a term per level, write C({name}).")
        return
    if table.frame.file and "NA" in values.categories:
        yield (
            f"holds NA in {tally(values == 'NA', 'row')}, which is read as a label. If it is missing, leave it blank."
        )
    # Unlike keys, these are not merged: Aa and aa may be two genotypes.
    plain = {label: fold(label).rstrip(".") for label in values.categories}
    counts = Counter(plain.values())
    if alike := sorted((each, label) for label, each in plain.items() if counts[each] > 1):
        yield (
            "has labels that look alike and count as different: "
            f"{listing(repr(label) for _, label in alike)}. If they mean the same, spell them alike."
        )
