"""CSV and its relatives.

Nothing is left to type inference, which would turn 007 into 7, 4.10 into 4.1 and NA into a gap. Amounts are parsed
as they are read, other plain numbers once their spellings are compared, and the rest stay text until they are used.
"""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from attrs import evolve

from mzic.errors import DataError, counted
from mzic.io import numbers
from mzic.io.decoding import utf8
from mzic.io.frame import Frame, find
from mzic.io.headers import HEAD, Wanted, decimal_mark, header, tidy

_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")


def read_delimited(raw: bytes, wanted: Wanted, origin: Frame) -> tuple[Any, Frame]:
    raw, notes = utf8(raw.removesuffix(b"\x1a"), origin)
    lines = [line.decode(errors="ignore") for line in raw[: 1 << 20].splitlines(keepends=True)[: 2 * HEAD]]
    heads = {delimiter: _head(lines, delimiter) for delimiter in ",;\t|"}
    merits = {delimiter: header(rows, wanted) for delimiter, (rows, _) in heads.items()}
    delimiter = max(merits, key=lambda each: merits[each][0])
    (_, width), top = merits[delimiter]
    if not width:
        raise DataError(f"There are no rows in {origin.label}. Check that it is the right file.")
    rows, ends = heads[delimiter]
    names = rows[top]
    keys = {find(key, names) for key in wanted.keys}
    columns = zip(names, zip_longest(*rows[top + 1 :], fillvalue=""), strict=False)
    samples = {name: set(cells) - numbers.MISSING_NUMBER - {""} for name, cells in columns if name not in keys}
    # Where commas separate the fields, a point is a decimal point unless something says otherwise.
    mark = decimal_mark(set().union(*samples.values()), None if delimiter == "," else "?")
    origin = evolve(origin, decimal=mark, notes=notes)

    body = memoryview(raw)[len("".join(lines[: ends[top]]).encode()) :]
    amounts, pointed = _plain_columns(samples, wanted, origin)
    origin = evolve(origin, pointed=frozenset(pointed))
    table = None
    if not any(f'{delimiter} "' in line for line in lines):
        table = _read_regular(body, delimiter, names, amounts)
    if table is None:
        table, origin = _read_ragged(body, delimiter, names, origin, top + 2)
    return tidy(table, origin, rows[:top])


def plain_numbers(column: Any) -> Any:
    """A text column as float64, or as it is if it has other text or spells one number in two ways."""
    texts, values = column, _floats(column)
    if values is None or pc.any(pc.is_nan(values)).as_py():
        texts = pc.ascii_trim(column, " ")
        texts = pc.if_else(pc.is_in(texts, pa.array(["", *numbers.MISSING_NUMBER])), None, texts)
        values = _floats(texts)
    return column if values is None or _has_twins(texts, values) else values


def _floats(texts: Any) -> Any:
    try:
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _has_twins(texts: Any, values: Any) -> bool:
    """Only a number that is repeated can have two spellings, and one of those has a spare zero or an exponent."""
    rising = np.sort(values.to_numpy())
    repeats = rising[1:][rising[1:] == rising[:-1]]
    if not len(repeats):
        return False
    if 2 * len(repeats) < len(rising):
        # Arrow tells the two zeros apart, and numpy does not.
        texts = texts.filter(pc.is_in(values, pa.array(np.r_[repeats, 0.0, -0.0])))
    texts = texts.unique()
    values = texts.cast(pa.float64())
    spare = values.filter(pc.match_substring_regex(texts, r"0$|^-?0\d|[eE]")).unique()
    return len(texts.filter(pc.is_in(values, spare))) > len(spare)


def _head(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the number of lines up to the end of each."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    with suppress(csv.Error):
        for row in islice(reader, HEAD):
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _plain_columns(samples: dict[str, set[str]], wanted: Wanted, origin: Frame) -> tuple[set[str], set[str]]:
    """The amounts, and the other columns but ids, in which a point is certain to be a decimal point."""
    plain = {name for name, cells in samples.items() if all(map(_PLAIN.fullmatch, cells))}
    shown = {name for name in plain if numbers.marks(samples[name]) == {"."}}
    amounts = plain.intersection(find(name, samples) for name in wanted.amounts)
    if (origin.options.decimal or origin.decimal or ".") != ".":
        amounts &= shown
    return amounts, shown - amounts


def _read_regular(body: memoryview, delimiter: str, names: Sequence[str], numeric: set[str]) -> Any:
    """The fast way, or None if the rows are not all one line of the header's width."""
    from pyarrow import csv as arrow

    types = {str(place): pa.float64() if name in numeric else pa.string() for place, name in enumerate(names)}
    try:
        table = arrow.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            arrow.ReadOptions(column_names=list(types)),
            arrow.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
            arrow.ConvertOptions(column_types=types, null_values=["", *numbers.MISSING_NUMBER]),
            # Arrow's own allocator keeps what is freed, where numpy cannot use it.
            memory_pool=pa.system_memory_pool(),
        )
    except pa.ArrowInvalid as error:
        retry = numeric and "conversion error" in str(error)
        return _read_regular(body, delimiter, names, set()) if retry else None
    # A stray quote swallows the lines after it without complaint, so line breaks get a strict reading.
    texts = (column for column in table.columns if pa.types.is_string(column.type))
    if any(b"\n" in part.buffers()[2].to_pybytes() for column in texts for part in column.chunks if len(part)):
        return None
    return table.rename_columns(names)


def _read_ragged(body: memoryview, delimiter: str, names: list[str], origin: Frame, first: int) -> tuple[Any, Frame]:
    lines = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="")
    # Padding after a closing quote is harmless, but a strict reading would refuse it.
    padded = re.compile(rf'" +(?=[{delimiter}\r\n]|$)')
    unpadded = (padded.sub('"', line) for line in lines)
    reader = csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True)
    width, short, done = len(names), 0, 0
    batches = []
    rows: list[list[str]] = []

    def flush() -> None:
        columns = [pa.array([row[place] for row in rows], pa.string()) for place in range(width)]
        batches.append(pa.record_batch(columns, names=names))
        rows.clear()

    try:
        for done, row in enumerate(reader, 1):
            if "".join(row[width:]).strip():
                raise DataError(
                    f"Row {first + done - 1} of {origin.label} has {len(row)} fields, but the header has "
                    f"{width}. Put quotes around any value that contains {delimiter!r}."
                )
            short += len(row) < width and bool("".join(row[1:]).strip())
            rows.append(row + [""] * (width - len(row)))
            if len(rows) == 1 << 16:
                flush()
    except csv.Error as error:
        raise DataError(
            f"Row {first + done} of {origin.label} opens a quote that is not closed properly ({error}). "
            "Close or remove it."
        ) from None
    flush()
    if short:
        note = f"{counted(short, 'row')} of {origin.label} ended early, and the missing fields are blank."
        origin = evolve(origin, notes=(*origin.notes, note))
    return pa.Table.from_batches(batches), origin
