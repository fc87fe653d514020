"""Stata, SPSS and SAS files, which store codes beside the labels of their values."""

import io
import re
import struct
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from attrs import evolve

from mzic.errors import DataError, counted
from mzic.io import spellings
from mzic.io.frame import Frame, find, spell
from mzic.io.headers import Wanted

_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00")
_OTHERS = {
    "sav": re.compile(rb"\$FL[23]@\(#\)"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
    "sas7bdat": re.compile(rb"\0{12}\xc2\xea\x81\x60"),
}

Labels = Mapping[str, Mapping[Any, str]]
"""For each column that has them, the label of each code."""


def read_labelled(raw: bytes, path: Path, wanted: Wanted, origin: Frame) -> tuple[Any, Frame] | None:
    """The table, if the file is one of these."""
    notes: list[str] = []
    if _STATA.match(raw):
        table, labels = _stata(raw, origin, notes)
    elif form := next((form for form, mark in _OTHERS.items() if mark.match(raw)), None):
        table, labels, origin = _readstat(raw, form, path, origin)
    else:
        return None
    numeric = {find(name, table.columns) for name in (*wanted.amounts, *wanted.numbers)}
    columns = {}
    for name, column in table.items():
        codes = sorted(column.dropna().unique()) if name in labels else []
        codes = [code for code in codes if code != ""]
        texts = [labels[name][code] for code in codes if code in labels[name]]
        columns[name] = pa.array(column, from_pandas=True)
        if not texts or (name in numeric and not all(spellings.day(text, True) for text in texts)):
            continue
        if len(texts) == len(codes):
            columns[name] = _as_labels(column, codes, texts)
        else:
            notes.append(
                f"Column {name!r} of {origin.label} has labels for {len(texts):,} of its "
                f"{counted(len(codes), 'value')}, so it is read without them. If a labelled value stands for a "
                "missing one, declare it missing."
            )
    return pa.table(columns), evolve(origin, notes=(*origin.notes, *notes))


def _as_labels(column: pd.Series, codes: list[Any], texts: list[str]) -> Any:
    """In the order of the codes. Codes that share a label stay apart."""
    uses = Counter(texts)
    levels = [f"{text} ({spell(code)})" if uses[text] > 1 else text for code, text in zip(codes, texts, strict=True)]
    places = pd.Index(codes).get_indexer(column)
    return pa.DictionaryArray.from_arrays(pa.array(places, mask=places < 0), levels, ordered=True)


def _stata(raw: bytes, origin: Frame, notes: list[str]) -> tuple[pd.DataFrame, Labels]:
    def read(**options: Any) -> pd.DataFrame:
        try:
            return pd.read_stata(io.BytesIO(raw), **options)
        except (struct.error, IndexError, OverflowError, StopIteration) as error:
            raise ValueError("it is not a whole Stata file") from error

    table = read(convert_categoricals=False)
    if dated := [name for name in table if table[name].dtype.kind == "M"]:
        for name, count in read(columns=dated, convert_dates=False, convert_categoricals=False).items():
            # A year is a number, and Stata's weeks are evenly spaced only as numbers: it has 52 in every year.
            year, day = table[name].dt.year, table[name].dt.day_of_year
            weeks = (year - 1960) * 52 + (day - 1) / 7
            if any((count == each)[count.notna()].all() for each in (year, weeks)):
                table[name] = count
    # pandas tells which labels are whose only by applying them, which it cannot where two codes share one.
    try:
        shown = dict(read().items())
    except ValueError:
        shown = {}
        for name in table.select_dtypes("number"):
            try:
                shown[name] = read(columns=[name])[name]
            except ValueError:
                notes.append(f"Column {name!r} of {origin.label} has codes that share a label, so it is read as codes.")
    labels = {}
    for name, column in shown.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            firsts = table[name].drop_duplicates()
            pairs = zip(firsts, column[firsts.index], strict=True)
            labels[name] = {code: text for code, text in pairs if isinstance(text, str)}
    return table, labels


def _readstat(raw: bytes, form: str, path: Path, origin: Frame) -> tuple[pd.DataFrame, Labels, Frame]:
    try:
        import pyreadstat
    except ImportError as error:
        raise DataError(
            f"Cannot read {origin.label}: {'SPSS' if form == 'sav' else 'SAS'} files need pyreadstat, which did not "
            f'import ({error}). Install it with: pip install "mzic[readstat]", or pip install ".[readstat]" in a '
            "clone of mzic."
        ) from None
    # SAS keeps its labels in a file of their own.
    beside = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if form != "sav" else []
    catalog = next((each for each in beside if each.is_file()), None)
    try:
        read = getattr(pyreadstat, f"read_{form}")
        table, about = read(io.BytesIO(raw), encoding=origin.options.encoding)
        labels = dict(about.variable_value_labels)
        if catalog:
            sets = pyreadstat.read_sas7bcat(str(catalog), encoding=origin.options.encoding)[1].value_labels
            sets = {name.upper(): each for name, each in sets.items()}
            for name, shown in about.original_variable_types.items():
                labels[name] = sets.get((shown or "").upper().rstrip(".0123456789"), {})
            origin = evolve(origin, paths=(str(catalog.absolute()),))
    except UnicodeError:
        raise DataError(
            f"The text in {origin.label} is not UTF-8. Set the `encoding` option to its code page, such as cp1252."
        ) from None
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError) as error:
        raise ValueError(error) from error
    return table, labels, origin
