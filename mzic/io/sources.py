"""Whatever the user passes as a table, as a `Frame`."""

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd
import pyarrow as pa
from attrs import evolve

from mzic.errors import DataError
from mzic.io.arrow import plain_column, plain_table, to_pandas
from mzic.io.delimited import plain_numbers
from mzic.io.formats import read_file
from mzic.io.frame import SPACES, Frame, ReadOptions, find
from mzic.io.from_polars import is_polars, polars_table
from mzic.io.headers import Wanted
from mzic.io.joining import join
from mzic.io.paths import File, files_of, names_files


def load(source: Any, wanted: Wanted, options: ReadOptions) -> Frame:
    origin = Frame(wanted.title, {}, 0, options)
    source = source.compute() if is_dask(source) else source
    if isinstance(source, pd.DataFrame):
        frame = evolve(origin, columns=_from_pandas(source, wanted), length=len(source))
    else:
        table, origin = _read(source, wanted, origin) if names_files(source) else (_arrow(source, wanted.title), origin)
        columns = (
            (name, to_pandas(plain_numbers(column) if name in origin.pointed else column))
            for name, column in zip(table.column_names, table.columns, strict=True)
        )
        frame = evolve(origin, columns=_named(columns), length=len(table))
        pa.default_memory_pool().release_unused()
    if not frame.length:
        raise DataError(f"There are no rows in {frame.label}. Check that it is the right table.")
    return frame


def is_dask(source: Any) -> bool:
    return hasattr(source, "__dask_graph__") and hasattr(source, "columns")


def _read(source: Any, wanted: Wanted, origin: Frame) -> tuple[Any, Frame]:
    files = files_of(source, wanted.title)
    tables, origins = [], []
    for file, shown in zip(files, _shown(files, wanted), strict=True):
        table, own = read_file(file.path, wanted, evolve(origin, file=shown, rows=1))
        for name, value in file.partitions.items():
            if name not in table.column_names:
                table = table.append_column(name, pa.repeat(pa.scalar(value, pa.string()), len(table)))
        tables.append(table)
        origins.append(own)
    table, origin = join(tables, origins, wanted)
    paths = (*(os.path.abspath(file.path) for file in files), *(path for each in origins for path in each.paths))
    return table, evolve(origin, paths=paths)


def _shown(files: list[File], wanted: Wanted) -> list[str]:
    """What messages call each file: its name, with as much of its path as tells it from the others."""
    paths = [file.path.absolute().parts for file in files]
    if len({path[-1] for path in paths}) == len(paths):
        return [path[-1] for path in paths]
    shared = next(depth for depth, names in enumerate(zip(*paths, strict=False)) if len(set(names)) > 1)

    def without_id(folder: str) -> str:
        name, equals, _ = folder.partition("=")
        return f"{name}=..." if equals and wanted.subject and find(name, [wanted.subject]) else folder

    return ["/".join(map(without_id, path[shared:])) for path in paths]


def _from_pandas(table: pd.DataFrame, wanted: Wanted) -> dict[str, Any]:
    columns = _named((name, _plain(column.array)) for name, column in table.items())
    for level, name in enumerate(table.index.names):
        if name is not None and any(find(key, [str(name)]) and not find(key, columns) for key in wanted.keys):
            columns[str(name)] = _plain(table.index.get_level_values(level).array)
    return columns


def _plain(column: Any) -> Any:
    if isinstance(column.dtype, pd.ArrowDtype):
        return to_pandas(plain_column(column.__arrow_array__()))
    return pd.Series(column.to_dense()).array if isinstance(column.dtype, pd.SparseDtype) else column


def _arrow(table: Any, title: str) -> Any:
    if is_polars(table):
        return polars_table(table)
    if hasattr(table, "collect") and hasattr(table, "collect_schema"):
        table = table.collect()
    if hasattr(table, "to_arrow"):
        table = table.to_arrow()
    if isinstance(table, pa.Table):
        return plain_table(table)
    try:
        if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pd.Series):
            return plain_table(pa.table(table))
    except pa.ArrowException:
        pass
    raise DataError(
        f"The {title} must be a pandas, polars or Arrow frame, or the path of a file, not {type(table).__name__}."
    )


def _named(pairs: Iterable[tuple[object, Any]]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for label, column in pairs:
        if name := str(label).strip(SPACES):
            columns[name] = None if name in columns else column
    return columns
