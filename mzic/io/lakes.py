"""Delta, Iceberg and Hudi tables, whose folders keep the Parquet files of rows that were changed or deleted."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from mzic.errors import DataError

_ICEBERG = re.compile(r"v?\d.*\.metadata\.json(\.gz)?")


def refuse_superseded(files: Sequence[Path], title: str) -> None:
    """Stop if these files are of such a table, unless its log shows that every row in them is current."""
    files = [file.parent.resolve() / file.name for file in files]
    for folder in sorted({folder for file in files for folder in file.parents}):
        kind = _kind(folder)
        if kind and not (kind == "Delta" and {file for file in files if folder in file.parents} <= _current(folder)):
            raise DataError(
                f"Cannot read the {title} from the files in {str(folder)!r}: that is a table in the {kind} format, "
                "whose files may also hold rows that were since changed or deleted. Read it with a library for "
                f"{kind} and pass the frame, or export it as plain Parquet."
            )


def _kind(folder: Path) -> str | None:
    if (folder / "_delta_log").is_dir():
        return "Delta"
    if (folder / ".hoodie").is_dir():
        return "Hudi"
    return "Iceberg" if any(_ICEBERG.fullmatch(each.name) for each in folder.glob("metadata/*.json*")) else None


def _current(folder: Path) -> set[Path]:
    """The files that a Delta table holds whole. There are none if its log is cut short or not a plain one."""
    commits = sorted(folder.glob("_delta_log/*.json"))
    if [commit.stem for commit in commits] != [f"{version:020}" for version in range(len(commits))]:
        return set()
    current = set()
    for commit in commits:
        for action in map(json.loads, filter(bytes.strip, commit.read_bytes().splitlines())):
            # Later versions of the protocol can delete single rows and rename columns without rewriting a file.
            if action.get("protocol", {}).get("minReaderVersion", 1) > 1 or action.get("add", {}).get("deletionVector"):
                return set()
            if "add" in action:
                current.add(folder / unquote(action["add"]["path"]))
            if "remove" in action:
                current.discard(folder / unquote(action["remove"]["path"]))
    return current
