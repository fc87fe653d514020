"""Notes on columns that may not be read as their author meant.

Any column may be free text or personal, and notes are handed on, so they give counts and rows and never a cell.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from mzic.errors import DataError, counted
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
                notes.extend(_doubts(table, name))
    return table


def _doubts(table: Columns, name: str) -> Iterator[str]:
    frame, found = table.frame, table.covariate(name)
    values, subject = found.values, f"Column {name!r} of the {frame.title}"
    if found.doubt:
        yield found.doubt
    if not isinstance(values, pd.Categorical):
        column = frame.column(name)
        if isinstance(column, pd.Categorical) and len(column.categories) > 2:
            remedy = f"For a term per level, write C({name})."
            yield f"{subject} is categorical but holds numbers, and is read as numbers. {remedy}"
        return
    if frame.file and "NA" in values.categories:
        rows = tally(values == "NA", "row")
        yield f"{subject} holds NA in {rows}, which is read as a label. If it is missing, leave it blank."
    # Unlike keys, these are not merged: Aa and aa may be two genotypes.
    spellings = defaultdict(list)
    for label in values.categories:
        spellings[fold(label).rstrip(".")].append(label)
    if alike := [labels for labels in spellings.values() if len(labels) > 1]:
        firsts = np.array([np.argmax(values == label) for label in alike[0]])
        yield (
            f"{subject} has {counted(len(alike), 'set')} of labels that look alike and count as different, as in "
            f"{frame.locate(firsts)}. If they mean the same, spell them alike."
        )
