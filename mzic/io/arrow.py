"""Arrow tables in the few types that everything after them can handle."""

from collections.abc import Collection
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

NESTED = pa.list_(pa.int8())
"""The type that stands for lists, records and maps. No spec can use them, so their content is not kept."""


def plain_table(table: Any, enums: Collection[str] = ()) -> Any:
    """The table with plain columns, and with an index of pandas' that is stored as no more than a range."""
    written = table.schema.pandas_metadata or {}
    declared = {*enums, *(each["name"] for each in written.get("columns", []) if each["pandas_type"] == "categorical")}
    declared |= {field.name for field in table.schema if _is_enum(field)}
    names = table.column_names
    columns = [plain_column(column, name in declared) for name, column in zip(names, table.columns, strict=True)]
    for index in written.get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None and str(index["name"]) not in names:
            ids = range(index["start"], index["stop"], index["step"])
            # A table that has lost rows since still carries the range of the whole.
            if len(ids) == len(table):
                names.append(str(index["name"]))
                columns.append(pa.array(ids, pa.int64()))
    return pa.table(columns, names=names)


def plain_column(column: Any, declared: bool = False) -> Any:
    """The column without views or nesting. It is a dictionary only if its order is declared."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        parts = [(part.indices, plain_column(pa.chunked_array([part.dictionary]))) for part in column.chunks]
        values = plain_column(pa.chunked_array([], kind.value_type)).type
        # An unordered dictionary lists its values as they first appeared, which is no declared order.
        if not (declared or kind.ordered):
            return pa.chunked_array([levels.combine_chunks().take(codes) for codes, levels in parts], values)
        return pa.chunked_array(
            [
                pa.DictionaryArray.from_arrays(codes.cast(pa.int32()), levels.combine_chunks(), ordered=kind.ordered)
                for codes, levels in parts
            ],
            pa.dictionary(pa.int32(), values, kind.ordered),
        )
    if pa.types.is_run_end_encoded(kind):
        return plain_column(pc.run_end_decode(column))
    if isinstance(kind, pa.BaseExtensionType) and not _is_pandas(kind):
        return plain_column(pa.chunked_array([part.storage for part in column.chunks], kind.storage_type))
    if pa.types.is_nested(kind) or pa.types.is_interval(kind):
        return pa.chunked_array([pa.nulls(len(column), NESTED)])
    if pa.types.is_string_view(kind):
        return column.cast(pa.large_string())
    if pa.types.is_binary_view(kind):
        return column.cast(pa.large_binary())
    return column.cast(pa.timestamp("ms")) if pa.types.is_date(kind) else column


def to_pandas(column: Any) -> Any:
    """A plain column as a pandas array."""
    kind = column.type
    if _is_pandas(kind):
        return kind.to_pandas_dtype().__from_arrow__(column)
    if pa.types.is_dictionary(kind) or pa.types.is_float16(kind) or pa.types.is_timestamp(kind):
        return column.to_pandas().array
    return pd.arrays.ArrowExtensionArray(column.cast(pa.large_string()) if pa.types.is_null(kind) else column)


def _is_enum(field: Any) -> bool:
    """Older polars writes an Enum as an unordered dictionary, and says what it is only in the field's metadata."""
    marks = field.metadata or {}
    return marks.get(b"POLARS.CATEGORICAL_TYPE") == b"ENUM" or any(key.startswith(b"_PL_ENUM_VALUES") for key in marks)


def _is_pandas(kind: Any) -> bool:
    """Whether this is a type of pandas' own, such as its periods."""
    return isinstance(kind, pa.ExtensionType) and kind.extension_name.startswith("pandas.")
