"""Opening a file by what it holds, whatever its name says."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa

from mzic.errors import DataError, listing
from mzic.io.arrow import plain_table
from mzic.io.delimited import read_delimited
from mzic.io.frame import Frame
from mzic.io.from_polars import read_by_polars
from mzic.io.headers import Wanted
from mzic.io.labelled import read_labelled
from mzic.io.workbooks import read_workbook

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_DAMAGED = (
    *(OSError, EOFError, ValueError, KeyError, RuntimeError, SyntaxError),
    *(pa.ArrowException, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)


def read_file(path: Path, wanted: Wanted, origin: Frame) -> tuple[Any, Frame]:
    """A plain Arrow table, and `origin`, a `Frame` without columns, with what it takes to find the rows again."""
    try:
        table, origin = _read(path, wanted, origin)
        return plain_table(table), origin
    except _DAMAGED as error:
        raise DataError(
            f"Cannot read {origin.label}: {str(error).rstrip('.')}. Check that it is a complete and readable "
            "CSV, TSV, Parquet, Feather, Excel, Stata, SPSS or SAS file."
        ) from error


def _read(path: Path, wanted: Wanted, origin: Frame) -> tuple[Any, Frame]:
    raw = path.read_bytes()
    for mark, decompress in _COMPRESSED.items():
        if re.match(mark, raw):
            raw = decompress(raw)
    if raw.startswith(b"PK\3\4"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if "[Content_Types].xml" in names:
                return read_workbook(raw, wanted, origin)
            if len(names) != 1:
                raise DataError(
                    f"Cannot read {origin.label}: it is an archive of several files ({listing(names, 3)}). "
                    "Unpack it, or if it is a spreadsheet, save it as .xlsx or CSV."
                )
            raw = archive.read(names[0])
    if raw.startswith(b"PK\3\4"):
        return read_workbook(raw, wanted, origin)
    if raw.startswith((b"PAR1", b"ARROW1")):
        return _columnar(raw, origin), origin
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"Cannot read {origin.label}: it is an old (.xls) or password-protected workbook. "
            "Save it as .xlsx without a password, or as CSV."
        )
    return read_labelled(raw, path, wanted, origin) or read_delimited(raw, wanted, origin)


def _columnar(raw: bytes, origin: Frame) -> Any:
    try:
        return _parquet(raw) if raw.startswith(b"PAR1") else pa.ipc.open_file(raw).read_all()
    except pa.ArrowNotImplementedError as error:
        if "more than 64 bits" not in str(error):
            raise
        return read_by_polars(raw, origin.label)


def _parquet(raw: bytes) -> Any:
    from pyarrow import parquet

    # In nanoseconds, which is the default, Spark's 9999-12-31 overflows to a day in 1816.
    return parquet.ParquetFile(pa.BufferReader(raw), coerce_int96_timestamp_unit="us").read()
