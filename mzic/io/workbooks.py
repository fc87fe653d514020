"""Excel workbooks."""

import io
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import pyarrow as pa
from attrs import evolve

from mzic.errors import DataError, listing, suggestion
from mzic.io.formulas import uncalculated
from mzic.io.frame import UNCALCULATED, Frame, find, spell, spell_among_text
from mzic.io.headers import HEAD, Wanted, decimal_mark, header, tidy

_TABLES = ("visits", "calendar", "subjects")


def read_workbook(raw: bytes, wanted: Wanted, origin: Frame) -> tuple[Any, Frame]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, not values
        with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some programs record a wrong size
            name, origin = _choose(sheets, wanted, origin)
            rows = [_trimmed(row) for row in sheets[name].iter_rows(values_only=True)]
            last = max((place for place, row in enumerate(rows) if row), default=0)
            for row, place in uncalculated(raw, sheets[name], last):
                rows[row] += [None] * (place + 1 - len(rows[row]))
                rows[row][place] = UNCALCULATED
    while rows and not rows[-1]:
        rows.pop()
    if len(sheets) > 1:
        origin = evolve(origin, file=f"{origin.file}, sheet {name!r}")
    (_, width), top = header(rows, wanted)
    if not width:
        raise DataError(f"There are no rows in {origin.label}. Check that it is the right sheet.")
    used = sorted({place for row in rows[top:] for place, cell in enumerate(row) if cell is not None})
    columns = [[row[place] if place < len(row) else None for row in rows[top:]] for place in used]
    names = ["" if column[0] is None else spell(column[0]) for column in columns]
    texts = (cell for row in rows[top + 1 : top + HEAD] for cell in row if isinstance(cell, str))
    table = pa.table([_column(column[1:]) for column in columns], names=names)
    return tidy(table, evolve(origin, decimal=decimal_mark(texts, None)), rows[:top])


def _trimmed(row: Sequence[object]) -> list[object]:
    """The row up to its last value. A cell that is formatted but empty can make it 16,384 wide."""
    filled = (place for place, cell in enumerate(row, 1) if cell is not None)
    return list(row[: max(islice(filled, len(row) - row.count(None)), default=0)])


def _choose(sheets: dict[str, Any], wanted: Wanted, origin: Frame) -> tuple[str, Frame]:
    """The sheet that the option names, or the one named after the table, or the one with its columns."""
    option = origin.options.sheet
    if len(sheets) == 1:
        return next(iter(sheets)), origin
    if asked := option.get(wanted.title) if isinstance(option, Mapping) else option:
        if name := find(str(asked), sheets):
            return name, origin
        raise DataError(f"There is no sheet {asked!r} in {origin.label}. {suggestion(asked, sheets)}")
    hidden = {name for name, sheet in sheets.items() if sheet.sheet_state != "visible"}
    if name := find(wanted.title, sheets.keys() - hidden):
        return name, origin
    # A visit log has every column that a calendar is known by, so the most matches would prove nothing.
    needed = Wanted(wanted.title, wanted.keys[:1], wanted.amounts)
    heads = {name: islice(sheet.values, HEAD) for name, sheet in sheets.items()}
    fitting = [name for name, head in heads.items() if any(needed.score(row) > len(needed.amounts) for row in head)]
    if name := find(wanted.title, hidden):
        # A hidden sheet may be an old copy, so its name does not put it before one that the user sees.
        fitting = [name, *(each for each in fitting if each not in hidden and not find(each, _TABLES))]
    if len(fitting) != 1:
        shown = (f"{name!r}{' (hidden)' * (name in hidden)}" for name in fitting or sheets)
        raise DataError(
            f"It is not clear which sheet holds {origin.label}: {listing(shown)}. "
            f"Name each table's with the `sheet` option ({wanted.title}=NAME; in Python, a dict), or call a "
            f"visible sheet {wanted.title!r}."
        )
    if fitting[0] in hidden:
        alarm = (
            f"Read {origin.label} from the hidden sheet {fitting[0]!r}, which may be out of date. "
            "Name the right sheet with the `sheet` option."
        )
        origin = evolve(origin, alarms=(alarm,))
    return fitting[0], origin


def _column(cells: Sequence[object]) -> Any:
    if all(cell is None or (isinstance(cell, int | float) and not isinstance(cell, bool)) for cell in cells):
        return pa.array([float(cell) if isinstance(cell, int) else cell for cell in cells], pa.float64())
    return pa.array([spell_among_text(cell) for cell in cells], pa.string())
