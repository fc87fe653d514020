"""The formulas of a workbook that no spreadsheet has calculated.

A workbook stores each formula beside its last result. A program that writes one cannot calculate, so it leaves
the result out, or stores 0 and asks for everything to be calculated on opening.
"""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from typing import Any

_ASKS = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_NO_RESULT = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^<>]*/>)(?!\s*<(?:\w+:)?v\b[^<>/]*>[^<])")


def uncalculated(raw: bytes, sheet: Any, last: int) -> set[tuple[int, int]]:
    """Their rows and columns, from 0.

    `sheet` is of the workbook `raw`, opened for its results, and `last` is its last row with a value.
    """
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        asks = any(_ASKS.search(archive.read(name)) for name in parts if "workbook" in name)
        sign = _FORMULA if asks else _NO_RESULT
        if not any(sign.search(archive.read(name)) for name in parts if "worksheets" in name):
            return set()
    formulas = defaultdict(list)
    for row, column in _formulas(raw, sheet.title):
        formulas[row].append(column)
    absent, zeros, calculated = set(), set(), set()
    for row, cells in enumerate(sheet.iter_rows()):
        for column in formulas.get(row, ()):
            cell = cells[column] if column < len(cells) else None
            # A formula whose result is empty text says so by its type.
            if cell is None or (cell.value is None and cell.data_type != "str"):
                absent.add((row, column))
            elif cell.value == 0 or (cell.is_date and _is_day_zero(cell.value)):
                zeros.add((row, column))
            elif row < last:
                calculated.add(column)
    # Where a column's other formulas have results, its zeros are results too. A total shows nothing of the kind.
    return absent | {(row, column) for row, column in zeros if asks and column not in calculated}


def _formulas(raw: bytes, title: str) -> Iterator[tuple[int, int]]:
    import openpyxl

    with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True)) as book:
        book[title].reset_dimensions()
        for cells in book[title].iter_rows():
            for cell in cells:
                if cell.data_type == "f":
                    # An array formula is written in one cell, and fills a range.
                    span = getattr(cell.value, "ref", None) or cell.coordinate
                    for row, column in openpyxl.worksheet.cell_range.CellRange(span).cells:
                        yield row - 1, column - 1


def _is_day_zero(value: object) -> bool:
    """Whether this is how 0 reads in a cell that is formatted as a date or a time."""
    return str(value) in ("00:00:00", "0:00:00")
