from pathlib import Path
from typing import Any
from attrs import frozen
from mzic.panel.frame import Frame, Options


@frozen
class Wanted:
    title: str
    keys: tuple[str, ...]
    amounts: tuple[str, ...] = ()


def read_file(path: Path, wanted: Wanted, options: Options) -> tuple[Any, Frame]:
    from pyarrow import csv, parquet

    table = parquet.read_table(path) if path.suffix == ".parquet" else csv.read_csv(path)
    return table, Frame(wanted.title, {}, 0, options, path.name, 2)
