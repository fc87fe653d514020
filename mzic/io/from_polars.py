"""polars frames and files as Arrow tables, with the types that only polars has."""

import io
import sys
from typing import Any

import pyarrow as pa

from mzic.errors import DataError
from mzic.io.arrow import NESTED, plain_table


def is_polars(source: Any) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(source, polars.DataFrame | polars.LazyFrame)


def polars_table(frame: Any) -> Any:
    """A plain table, from a frame that may be lazy."""
    frame = frame.collect() if hasattr(frame, "collect") else frame
    # Older polars does not mark an Enum as ordered when it hands it to Arrow.
    enums = {name for name, kind in frame.schema.items() if type(kind).__name__ == "Enum"}
    return plain_table(pa.table({column.name: _column(column) for column in frame}), enums)


def read_by_polars(raw: bytes, label: str) -> Any:
    """A Parquet or Feather file with integers of 128 bits, of which pyarrow can read no column at all."""
    try:
        import polars
    except ImportError:
        raise DataError(
            f"Cannot read {label}: it has a column of 128-bit integers, which needs polars. Install that, or "
            "write the column as Int64 or as text."
        ) from None
    return polars_table((polars.read_parquet if raw.startswith(b"PAR1") else polars.read_ipc)(io.BytesIO(raw)))


def _column(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if column.dtype.is_nested() or kind == "Object":
        return pa.nulls(len(column), NESTED)
    if kind in ("Int128", "UInt128"):
        narrow = column.cast(int, strict=False)
        # As text, long ids keep every digit.
        column = narrow if narrow.null_count() == column.null_count() else column.cast(str)
    return column.to_arrow()
