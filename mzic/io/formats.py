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

from mzic.errors import DataError, listing, suggestion
from mzic.io.delimited import read_delimited
from mzic.io.frame import Frame, Options
from mzic.io.headers import Wanted
from mzic.io.lakes import refuse_superseded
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


def read_file(path: Path, wanted: Wanted, options: Options) -> tuple[Any, Frame]:
    """An Arrow table, and a `Frame` without columns that says where its rows came from."""
    origin = Frame(wanted.title, {}, 0, options, file=path.name, rows=1)
    try:
        if path.is_dir():
            if next(path.rglob("*.csv"), None):
                raise DataError(f"{str(path)!r} is a folder, not the file of the {wanted.title}. Name one file.")
            refuse_superseded(
                [each for each in path.rglob("*.parquet") if "_delta_log" not in each.parts], wanted.title
            )
            return _parquet(path), origin
        return _read(path.read_bytes(), wanted, origin)
    except FileNotFoundError:
        near = [each.name for each in path.parent.glob(f"*{path.suffix}") if each.is_file()]
        advice = suggestion(path.name, near) if near else "Check the path."
        raise DataError(f"There is no file {str(path)!r} for the {wanted.title}. {advice}") from None
    except _DAMAGED as error:
        raise DataError(
            f"Cannot read {origin.label}: {str(error).rstrip('.')}. Check that it is a complete and readable "
            "CSV, TSV, Parquet or Excel file."
        ) from error


def _read(raw: bytes, wanted: Wanted, origin: Frame) -> tuple[Any, Frame]:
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
    if raw.startswith(b"PAR1"):
        return _parquet(pa.BufferReader(raw)), origin
    if raw.startswith(b"ARROW1"):
        return pa.ipc.open_file(raw).read_all(), origin
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"Cannot read {origin.label}: it is an old (.xls) or password-protected workbook. "
            "Save it as .xlsx without a password, or as CSV."
        )
    return read_delimited(raw, wanted, origin)


def _parquet(source: Any) -> Any:
    from pyarrow import parquet

    # In nanoseconds, which is the default, Spark's 9999-12-31 overflows to a day in 1816.
    if isinstance(source, Path):
        return parquet.read_table(source, coerce_int96_timestamp_unit="us")
    return parquet.ParquetFile(source, coerce_int96_timestamp_unit="us").read()
