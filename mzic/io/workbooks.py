"""Excel workbooks."""

import io
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import islice, zip_longest
from typing import Any

import pyarrow as pa
from attrs import evolve

from mzic.errors import DataError, listing, suggestion
from mzic.io.frame import Frame, find, spell
from mzic.io.headers import HEAD, Wanted, decimal_mark, header, tidy


def read_workbook(raw: bytes, wanted: Wanted, origin: Frame) -> tuple[Any, Frame]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, not values
        with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some programs record a wrong size
            name = _choose(sheets, wanted, origin)
            rows = list(sheets[name].iter_rows(values_only=True))
    if len(sheets) > 1:
        origin = evolve(origin, file=f"{origin.file}, sheet {name!r}")
    (_, width), top = header(rows, wanted)
    if not width:
        raise DataError(f"There are no rows in {origin.label}. Check that it is the right sheet.")
    columns = list(zip_longest(*rows[top:]))
    names = ["" if column[0] is None else spell(column[0]) for column in columns]
    texts = (cell for row in rows[top + 1 : top + HEAD] for cell in row if isinstance(cell, str))
    table = pa.table([_column(column[1:]) for column in columns], names=names)
    return tidy(table, evolve(origin, decimal=decimal_mark(texts, None)), rows[:top])


def _choose(sheets: dict[str, Any], wanted: Wanted, origin: Frame) -> str:
    """The sheet that the option names, or the one named after the table, or the one with its columns."""
    option = origin.options.sheet
    if len(sheets) == 1:
        return next(iter(sheets))
    if asked := option.get(wanted.title) if isinstance(option, Mapping) else option:
        if name := find(str(asked), sheets):
            return name
        raise DataError(f"There is no sheet {asked!r} in {origin.label}. {suggestion(asked, sheets)}")
    if name := find(wanted.title, sheets):
        return name
    # A visit log has every column that a calendar is known by, so the most matches would prove nothing.
    needed = Wanted(wanted.title, wanted.keys[:1], wanted.amounts)
    fitting = [
        name
        for name, sheet in sheets.items()
        if any(needed.score(row) > len(needed.amounts) for row in islice(sheet.values, HEAD))
    ]
    if len(fitting) != 1:
        raise DataError(
            f"It is not clear which sheet holds {origin.label}: {listing(map(repr, fitting or sheets))}. "
            f"Name each table's with the `sheet` option ({wanted.title}=NAME; in Python, a dict), or call the "
            f"sheet {wanted.title!r}."
        )
    return fitting[0]


def _column(cells: Sequence[object]) -> Any:
    if all(cell is None or (isinstance(cell, int | float) and not isinstance(cell, bool)) for cell in cells):
        return pa.array([float(cell) if isinstance(cell, int) else cell for cell in cells], pa.float64())
    return pa.array([_text(cell) for cell in cells], pa.string())


def _text(cell: object) -> str:
    text = "" if cell is None else spell(cell)
    # A true number among text: with a fourth decimal, its point cannot pass for a thousands separator.
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." and text[-3:].isdigit() else text
