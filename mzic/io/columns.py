"""A column as numbers or as labels."""

import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mzic.arrays import Floats, Ints
from mzic.errors import DataError, listing
from mzic.io import numbers
from mzic.io.dates import date_labels
from mzic.io.frame import SPACES, Frame, recode, spell

Values: TypeAlias = Floats | pd.Categorical
"""A column: float64 with NaN for missing, or labels (text, in a fixed order, none unused)."""

EXACT = 2**53
"""From here on, float64 cannot tell neighbouring whole numbers apart."""


def values(frame: Frame, name: str) -> Values:
    """A covariate. Missing and infinite values are passed on."""
    column = frame.column(name)
    if column.dtype.kind in "biuf":
        floats = _floats(column)
        if column.dtype.kind in "bf" or not (np.abs(floats) >= EXACT).any():
            return floats
    if column.dtype.kind == "m":
        raise DataError(f"Column {name!r} of {frame.label} holds durations. Convert them to numbers, such as days.")
    codes, distinct = frame.texts(name)
    texts: list[str] = distinct.to_pylist()
    if not _are_ids(texts):
        parsed, stray = _parse(frame, name, codes, texts)
        if not stray.any():
            return parsed
        numeric = ~np.isnan(parsed) | np.array([*map(_is_percentage, texts), False])[codes]
        if numeric.sum() >= (stray & ~numeric).sum() and not isinstance(column, pd.Categorical):
            raise DataError(
                f"{_strays(frame, name, codes, texts, stray)} Correct those cells. If the column is meant "
                "as labels, start each with a letter or give it a categorical dtype."
            )
    labels = date_labels(frame, name, texts) or texts
    levels = ordered(column, set(labels) - numbers.MISSING)
    return pd.Categorical.from_codes(
        recode(codes, pd.Index(levels, dtype=object).get_indexer(labels)), pd.Index(levels, dtype=object)
    )


def amounts(frame: Frame, name: str) -> Floats:
    """A column that has to be numbers, with NaN where it is blank. It may share the user's memory."""
    column = frame.column(name)
    if column.dtype.kind in "biuf":
        return _floats(column)
    codes, distinct = frame.texts(name)
    texts = distinct.to_pylist()
    parsed, stray = _parse(frame, name, codes, texts)
    if stray.any():
        raise DataError(f"{_strays(frame, name, codes, texts, stray)} Correct those cells.")
    return parsed


def ordered(column: Any, labels: set[str]) -> list[str]:
    """In the column's declared order if it has one, and otherwise sorted."""
    rank = {label: place for place, label in enumerate(declared(column))}
    return sorted(labels, key=lambda label: (rank.get(label, len(rank)), label))


def declared(column: Any) -> list[str]:
    if not isinstance(column, pd.Categorical):
        return []
    return [spell(level).strip(SPACES) for level in column.categories]


def _floats(column: Any) -> Floats:
    if isinstance(column, pd.arrays.NumpyExtensionArray):
        return np.asarray(column, dtype=float)
    if isinstance(column.dtype, pd.ArrowDtype):
        return np.asarray(column.__arrow_array__().cast("float64", safe=False).to_numpy(), dtype=float)
    return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))


def _has_text(column: Any) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.dtype.type is str
    cells = column.categories if isinstance(column, pd.Categorical) else pd.Series(column, copy=False)
    return pd.api.types.infer_dtype(cells) in ("string", "mixed", "mixed-integer")


def _are_ids(texts: list[str]) -> bool:
    """Whether these are digits that would run together as numbers: 007 and 7, or very long ones."""
    digits = {text for text in texts if text not in numbers.MISSING_NUMBER}
    if not all(text.isascii() and text.isdigit() for text in digits):
        return False
    whole = {float(text) for text in digits}
    return len(whole) < len(digits) or max(whole, default=0) >= EXACT


def _is_percentage(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[\d.,]+\s?%", text))


def _parse(frame: Frame, name: str, codes: Ints, texts: list[str]) -> tuple[Floats, Any]:
    """Each row's number, and which rows hold text that is none."""
    given = [text for text in texts if text not in numbers.MISSING_NUMBER]
    words = {text.casefold() for text in given}
    # F alone is more likely a sex than a falsehood.
    truth = numbers.TRUTH if words & {"yes", "no", "true", "false"} or words in ({"y", "n"}, {"t", "f"}) else {}
    bare = {text: numbers.bare(text) for text in given}
    mark = _decimal_mark(frame, name, codes, texts, bare) if _has_text(frame.column(name)) else "."
    read = {text: truth.get(text.casefold(), numbers.read(bare[text], mark)) for text in given}
    if words - truth.keys() and all(read[text] is None for text in given if text.casefold() not in truth):
        read = dict.fromkeys(given)  # yes, no and maybe are three labels
    signs = {sign for text in given if read[text] is not None for sign in numbers.CURRENCY.findall(text)}
    if len(signs) > 1:
        raise DataError(
            f"Column {name!r} of {frame.label} mixes the currencies {listing(sorted(signs))}. Convert it to one."
        )
    found = [read.get(text, np.nan) for text in texts]
    stray = np.array([*(value is None for value in found), False])
    return np.array([*found, np.nan], dtype=float)[codes], stray[codes]


def _decimal_mark(frame: Frame, name: str, codes: Ints, texts: list[str], bare: dict[str, str]) -> str:
    """What the column itself shows comes first, then the option, then the rest of the table."""
    shown = numbers.marks(bare.values())
    if len(shown) == 1:
        return shown.pop()
    if shown:
        counts = np.bincount(codes[codes >= 0], minlength=len(texts))
        needs = [numbers.marks([bare.get(text, "")]) for text in texts]
        return max(".,", key=lambda mark: counts[[mark in each for each in needs]].sum())
    if mark := frame.options.decimal or (frame.decimal if frame.decimal != "?" else None):
        return mark
    open_to_doubt = {
        text
        for text, plain in bare.items()
        if numbers.read(plain, ".") != numbers.read(plain, ",") and ("," in plain or frame.decimal == "?")
    }
    if open_to_doubt:
        rows = np.array([*(text in open_to_doubt for text in texts), False])[codes]
        raise DataError(
            f"Column {name!r} holds {texts[codes[rows][0]]!r} and the like in {frame.locate(rows)}, and "
            "nothing shows whether that is a decimal mark or a thousands separator. Set the `decimal` "
            "option to the decimal mark, '.' or ','."
        )
    return "."


def _strays(frame: Frame, name: str, codes: Ints, texts: list[str], stray: Any) -> str:
    examples = listing(repr(texts[code][:40]) for code in pd.unique(codes[stray]))
    return f"Column {name!r} should be numbers, but holds {examples} in {frame.locate(stray)}."
