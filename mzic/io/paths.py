"""The files of one table, from a path, a pattern, a folder of Parquet or a list of these."""

import glob
import os
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from attrs import field, frozen

from mzic.errors import DataError, suggestion
from mzic.io.lakes import refuse_superseded

_BESIDE_DATA = ("~$", "_SUCCESS", "_metadata", "_common_metadata", "_delta_log", "_temporary", "_started", "_committed")


@frozen
class File:
    path: Path
    partitions: dict[str, str | None] = field(factory=dict)
    """The columns that its folders stand for, as `year=2020` does."""


def names_files(source: Any) -> bool:
    """Whether a table is given as files, and not as a frame."""
    several = isinstance(source, list | tuple | set | Iterator) and not hasattr(source, "__arrow_c_stream__")
    return several or isinstance(source, str | os.PathLike)


def files_of(source: Any, title: str) -> list[File]:
    given = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not given:
        raise DataError(f"The list of files for the {title} is empty. Check the folder or pattern that it came from.")
    if others := [each for each in given if not isinstance(each, str | os.PathLike)]:
        raise DataError(
            f"The {title} must be a pandas, polars or Arrow frame, or the paths of files, not {type(source).__name__} "
            f"of {type(others[0]).__name__}. Make one frame of them first."
        )
    paths = [Path(os.path.expanduser(each)) for each in given]
    try:
        files = [file for path in paths for file in _found(path, title)]
        _refuse_repeats(files, title)
        if len(paths) > 1 or not paths[0].is_file():
            refuse_superseded([file.path for file in files], title)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read the {title}: {str(error).rstrip('.')}. Check the path.") from error
    return files


def _found(path: Path, title: str) -> list[File]:
    if path.exists():
        root, matches = path, [path]
    else:
        root = Path(*takewhile(lambda part: glob.escape(part) == part or part == path.anchor, path.parts))
        matches = sorted(map(Path, glob.glob(str(path), recursive=True)))
        matches = [each for each in matches if not _is_bookkeeping(each, root, _BESIDE_DATA)]
    if not matches:
        near = [each.name for each in path.parent.glob(f"*{glob.escape(path.suffix)}") if each.is_file()]
        advice = suggestion(path.name, near) if near else "Check the path."
        raise DataError(f"There is no file {'' if root == path else 'like '}{str(path)!r} for the {title}. {advice}")
    paths = (each for match in matches for each in (_in_folder(match, title) if match.is_dir() else [match]))
    return [File(each, _partitions(each.relative_to(root))) for each in dict.fromkeys(paths)]


def _in_folder(folder: Path, title: str) -> list[Path]:
    paths = sorted(
        path
        for parent, _, names in os.walk(folder, followlinks=True)
        for name in names
        if not _is_bookkeeping(path := Path(parent, name), folder, (".", "_"))
    )
    if not paths:
        raise DataError(f"There are no files in the folder {str(folder)!r} for the {title}. Check the path.")
    if other := next((path for path in paths if not _is_parquet(path)), None):
        refuse_superseded(paths, title)
        raise DataError(
            f"{str(folder)!r} is a folder, and {other.name!r} in it is not Parquet. Name the files of the {title} "
            f"with a list or a pattern, such as {str(other.with_name('*' + other.suffix))!r}."
        )
    return paths


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _is_bookkeeping(path: Path, root: Path, starts: tuple[str, ...]) -> bool:
    """Whether this is what programs keep beside data: a log, a checksum, or the lock of an open workbook."""
    return any(part.startswith(starts) and part != ".." for part in path.relative_to(root).parts)


def _partitions(relative: Path) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in relative.parent.parts if "=" in folder)
    return {unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for name, value in pairs}


def _refuse_repeats(files: list[File], title: str) -> None:
    seen = set()
    for file in files:
        if (path := file.path.resolve()) in seen:
            raise DataError(f"The file {str(file.path)!r} is named twice for the {title}. Name each file once.")
        seen.add(path)
