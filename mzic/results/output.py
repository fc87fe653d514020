"""Writes a file whole or not at all, and never over an input."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path

from mzic.errors import DataError


def check_target(path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]] = ()) -> Path:
    target = Path(path).expanduser()
    if target.is_dir():
        raise DataError(f"cannot write {path}: it is a folder. Name a file.")
    if not target.parent.is_dir():
        raise DataError(f"cannot write {path}: there is no folder {target.parent}. Create it first.")
    if target.exists() and any(Path(each).exists() and target.samefile(each) for each in inputs):
        raise DataError(f"will not write {path}: it is one of the inputs. Choose another name.")
    return target


def write_text(path: str | os.PathLike[str], text: str, inputs: Iterable[str | os.PathLike[str]] = ()) -> None:
    target = check_target(path, inputs)
    # Renaming over a device such as /dev/null, or over a link, would replace it.
    special, target = (target.exists() and not target.is_file(), target if not target.is_file() else target.resolve())
    draft = target if special else target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(text, encoding="utf-8", newline="")
        if not special:
            draft.replace(target)
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror}.") from None
    finally:
        if not special:
            draft.unlink(missing_ok=True)
