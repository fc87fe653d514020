"""The tables of several files as one, whose rows still know their own file and number."""

import re
from collections import defaultdict
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from attrs import evolve

from mzic.errors import DataError, counted, listing
from mzic.io import floats
from mzic.io.arrow import NESTED, to_pandas
from mzic.io.frame import FILE_SPAN, SPACES, Frame, Part, find, spell, spell_among_text
from mzic.io.headers import Wanted


def join(tables: Sequence[Any], origins: Sequence[Frame], wanted: Wanted) -> tuple[Any, Frame]:
    """Plain Arrow tables one below the other, with their columns matched by name."""
    if len(tables) == 1:
        return tables[0], origins[0]
    files = [str(origin.file) for origin in origins]
    notes = [f"Read {counted(len(files), 'file')} as the {wanted.title}."]
    notes += _once([(origin.label, note) for origin in origins for note in origin.notes])
    if empty := [file for file, table in zip(files, tables, strict=True) if not len(table)]:
        notes.append(f"{counted(len(empty), 'file')} of the {wanted.title} had no rows: {listing(empty)}.")
    found = _matched(tables)
    needed = {find(name, found) for name in (*wanted.keys, *wanted.amounts)}
    names, columns, pointed = [], [], set()
    for name, places in found.items():
        if lacking := [file for each, file in enumerate(files) if each not in places and len(tables[each])]:
            if name in needed:
                raise DataError(
                    f"There is no column {name!r} in the {wanted.title} ({listing(lacking, 3)}), though "
                    f"{files[min(places)]} has it. Give every file that column, or leave out those of another table."
                )
            notes.append(f"Column {name!r} is not in the {wanted.title} ({listing(lacking, 3)}), and is blank there.")
        parts = [
            table.column(places[each][0]) if each in places else pa.chunked_array([pa.nulls(len(table))])
            for each, table in enumerate(tables)
        ]
        # A name that a file has twice stays so, and is an error if it is used.
        copies = max(map(len, places.values()))
        names += [name] * copies
        columns += [_stacked(parts, text=name in needed and not find(name, wanted.amounts))] * copies
        if all(tables[each].column_names[own[0]] in origins[each].pointed for each, own in places.items()):
            pointed.add(name)
    rows = [origin.numbered(np.arange(len(table))) for table, origin in zip(tables, origins, strict=True)]
    return pa.table(columns, names=names), evolve(
        origins[0],
        file=listing(files, 2),
        rows=np.concatenate([numbers + each * FILE_SPAN for each, numbers in enumerate(rows)]),
        parts=tuple(Part(file, origin.decimal) for file, origin in zip(files, origins, strict=True)),
        notes=tuple(notes),
        alarms=tuple(_once([(origin.label, alarm) for origin in origins for alarm in origin.alarms])),
        pointed=frozenset(pointed),
    )


def _once(notes: list[tuple[str, str]]) -> list[str]:
    """Of the files' labels and notes, the first of those that differ only in their file and numbers."""
    alike = defaultdict(list)
    for label, note in notes:
        alike[re.sub(r"\d[\d,]*( rows?)?", "", note.replace(label, ""))].append(note)
    return [first + f" Likewise in {counted(len(rest), 'more file')}." * bool(rest) for first, *rest in alike.values()]


def _matched(tables: Sequence[Any]) -> dict[str, dict[int, list[int]]]:
    """For each name, the tables that have it and its positions in them."""
    found: dict[str, dict[int, list[int]]] = {}
    for each, table in enumerate(tables):
        own = [name.strip(SPACES) for name in table.column_names]
        spare = [name for name in found if name not in own]
        for place, name in enumerate(own):
            if name:
                found.setdefault(find(name, spare) or name, {}).setdefault(each, []).append(place)
    return found


def _stacked(parts: list[Any], text: bool) -> Any:
    """One column from its parts. Where their types disagree it is text; `text` asks for that spelled as an id."""
    given = [part for part in parts if part.null_count < len(part) or part.type == NESTED] or parts[:1]
    kinds = {part.type for part in given}
    if NESTED in kinds:
        return pa.nulls(sum(map(len, parts)), NESTED)
    if any(map(pa.types.is_dictionary, kinds)):
        return _declared(parts)
    kind = _common(kinds, text)
    chunks = []
    for part in parts:
        if part.null_count == len(part):
            chunks.append(pa.nulls(len(part), kind))
        elif part.type == kind:
            chunks += part.chunks
        elif pa.types.is_floating(part.type) and pa.types.is_floating(kind):
            chunks.append(pa.array(floats.printed(to_pandas(part)), from_pandas=True))
        elif kind == pa.large_string() and not pa.types.is_string(part.type):
            codes, distinct = to_pandas(part).factorize()
            spelled = [(spell if text else spell_among_text)(cell) for cell in floats.cells(distinct)]
            chunks.append(pa.array(spelled, kind).take(pa.array(codes, mask=codes < 0)))
        else:
            chunks += part.cast(kind, safe=False).chunks
    return pa.chunked_array(chunks, kind)


def _common(kinds: set[Any], text: bool) -> Any:
    if len(kinds) == 1:
        return next(iter(kinds))
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in kinds):
        return pa.int64()
    if not text and all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds):
        return pa.float64()
    if all(map(pa.types.is_timestamp, kinds)) and len(zones := {kind.tz for kind in kinds}) == 1:
        return pa.timestamp("us", zones.pop())
    return pa.large_string()


def _declared(parts: list[Any]) -> Any:
    """Labels in an order that agrees with each part's declared one, or sorted if those conflict."""
    arrays = [to_pandas(part) for part in parts]
    before: dict[str, list[str]] = defaultdict(list)
    for array in arrays:
        if isinstance(array, pd.Categorical):
            for earlier, later in pairwise([None, *map(spell, floats.cells(array.categories.array))]):
                before[str(later)] += [earlier] if earlier is not None else []
    plain = [part.cast(part.type.value_type) if pa.types.is_dictionary(part.type) else part for part in parts]
    texts = _stacked([*plain, pa.chunked_array([[""]], pa.large_string())], text=True)[:-1]
    try:
        levels = list(TopologicalSorter(before).static_order())
    except CycleError:
        levels = []
    levels += sorted(set(texts.unique().drop_null().to_pylist()) - set(levels))
    codes = pc.index_in(texts, pa.array(levels, pa.large_string())).combine_chunks()
    return pa.DictionaryArray.from_arrays(codes, pa.array(levels, pa.large_string()))
