"""Reads a variable at rows where it is needed, and explains any value that is not finite."""

import numpy as np

from mzic.arrays import Floats
from mzic.errors import DataError, counted
from mzic.formula.layout import Reader
from mzic.formula.variables import Named, Variable
from mzic.sample.history import earlier_columns
from mzic.sample.timeline import Rows
from mzic.sample.variables import Column


def finite(variable: Variable, rows: Rows, title: str) -> Floats:
    values = rows.read(variable)
    if np.isfinite(values).all():
        return values
    bad = rows[np.unique(np.nonzero(~np.isfinite(values))[0])]
    data = rows.timeline.data
    for leaf in variable.leaves:
        if isinstance(leaf, Column) and (missing := np.isnan(bad.read(leaf)[:, 0])).any():
            raise leaf.missing(data, leaf.positions(bad[missing]))
    for column in earlier_columns(variable):
        if column.home == "records" and data.records is not None:
            records = Rows(rows.timeline, data.records.subject, data.records.period)
            missing = np.isnan(records.read(column)[:, 0]) & np.isin(records.subject, bad.subject)
            if missing.any():
                raise column.missing(data, np.flatnonzero(missing))
    title = variable.name if isinstance(variable, Named) else title
    raise DataError(
        f"{title} is infinite or undefined in {counted(len(bad), 'row')}, first for {bad.describe(0)}. "
        "Look for a log of 0, a root of a negative number or a division by 0; log1p() or where() can avoid them."
    )


def reader(rows: Rows, category: int = 0) -> Reader:
    return lambda variable, title: finite(variable, rows, title)[:, category if variable.per_category else 0]
