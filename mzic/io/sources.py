"""Whatever the user passes as a table, as a `Frame`."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from attrs import evolve

from mzic.errors import DataError
from mzic.io.delimited import plain_numbers
from mzic.io.formats import read_file
from mzic.io.frame import SPACES, Frame, Options, find
from mzic.io.headers import Wanted


def load(source: Any, wanted: Wanted, options: Options) -> Frame:
    if isinstance(source, str | os.PathLike):
        table, origin = read_file(Path(source).expanduser(), wanted, options)
        for place, name in enumerate(table.column_names):
            if name in origin.pointed:
                table = table.set_column(place, name, plain_numbers(table.column(place)))
    else:
        table, origin = source, Frame(wanted.title, {}, 0, options)
    if isinstance(table, pd.DataFrame):
        columns = _from_pandas(table, wanted)
    else:
        # Older polars does not mark an Enum as ordered when it hands it to Arrow.
        kinds = table.collect_schema() if hasattr(table, "collect_schema") else {}
        table = _arrow(table, wanted.title)
        columns = _from_arrow(table, {name for name, kind in kinds.items() if type(kind).__name__ == "Enum"})
    frame = evolve(origin, columns=columns, length=len(table))
    if not frame.length:
        raise DataError(f"There are no rows in {frame.label}. Check that it is the right table.")
    return frame


def _from_pandas(table: pd.DataFrame, wanted: Wanted) -> dict[str, Any]:
    columns = _named((name, _plain(column.array)) for name, column in table.items())
    for level, name in enumerate(table.index.names):
        if name is not None and any(find(key, [str(name)]) and not find(key, columns) for key in wanted.keys):
            columns[str(name)] = _plain(table.index.get_level_values(level).array)
    return columns


def _plain(column: Any) -> Any:
    if isinstance(column.dtype, pd.ArrowDtype):
        return _column(column.__arrow_array__(), declared=False)
    return pd.Series(column.to_dense()).array if isinstance(column.dtype, pd.SparseDtype) else column


def _arrow(table: Any, title: str) -> Any:
    if hasattr(table, "collect") and hasattr(table, "collect_schema"):
        table = table.collect()
    if hasattr(table, "to_arrow"):
        table = table.to_arrow()
    if isinstance(table, pa.Table):
        return table
    try:
        if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pd.Series):
            return pa.table(table)
    except pa.ArrowException:
        pass
    raise DataError(
        f"The {title} must be a pandas, polars or Arrow frame, or the path of a file, not {type(table).__name__}."
    )


def _from_arrow(table: Any, enums: set[str]) -> dict[str, Any]:
    written = (table.schema.pandas_metadata or {}).get("columns", [])
    declared = enums | {column["name"] for column in written if column["pandas_type"] == "categorical"}
    pairs = zip(table.column_names, table.columns, strict=True)
    return _named((name, _column(column, name in declared)) for name, column in pairs)


def _column(column: Any, declared: bool) -> Any:
    kind = column.type
    if pa.types.is_dictionary(kind):
        # An unordered dictionary lists its values as they first appeared, which is no declared order.
        if (declared or kind.ordered) and not pa.types.is_string_view(kind.value_type):
            return column.cast(pa.dictionary(pa.int32(), kind.value_type)).to_pandas().array
        parts = [part.dictionary.take(part.indices) for part in column.chunks]
        return _column(pa.chunked_array(parts, kind.value_type), False)
    if pa.types.is_string_view(kind) or pa.types.is_null(kind):
        column = column.cast(pa.large_string())
    elif pa.types.is_date(kind):
        column = column.cast(pa.timestamp("ms"))
    elif isinstance(kind, pa.ExtensionType) and kind.extension_name.startswith("pandas."):
        return kind.to_pandas_dtype().__from_arrow__(column)
    elif pa.types.is_float16(kind):
        return column.to_pandas().array
    if pa.types.is_timestamp(column.type):
        return column.to_pandas().array
    return pd.arrays.ArrowExtensionArray(column)


def _named(pairs: Iterable[tuple[object, Any]]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for label, column in pairs:
        if name := str(label).strip(SPACES):
            columns[name] = None if name in columns else column
    return columns
