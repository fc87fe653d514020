"""Parquet and Feather files as other programs write them."""

import json

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from mzic import DataError
from tests.panel.samples import build, contents, subjects, visits

pytestmark = pytest.mark.filterwarnings("error")


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    else:
        content.to_parquet(path, index=False)
    return path


def commit(folder, version, *actions):
    put(folder / "_delta_log" / f"{version:020}.json", "\n".join(map(json.dumps, actions)))


@pytest.mark.parametrize(
    ("kind", "marker"),
    [
        ("Delta", f"_delta_log/{7:020}.json"),
        ("Iceberg", "metadata/v2.metadata.json"),
        ("Iceberg", "metadata/00003-5f0e.gz.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
@pytest.mark.parametrize("named", ["", "sales", "sales/data"])
def test_a_folder_that_may_hold_superseded_rows_is_refused(tmp_path, kind, marker, named):
    put(tmp_path / "sales" / marker, "{}")
    put(tmp_path / "sales/data/old.parquet", visits()[:2])
    put(tmp_path / "sales/data/new.parquet", visits())
    with pytest.raises(DataError, match=f"sales'.* the {kind} format"):
        build(visits=tmp_path / named)


@pytest.mark.parametrize(
    "change",
    [
        {"remove": {"path": "a%20b.parquet"}},
        {"add": {"path": "c.parquet", "deletionVector": {"cardinality": 1}}},
        {"protocol": {"minReaderVersion": 2}},
    ],
    ids=str,
)
def test_a_delta_table_is_read_while_rows_were_only_added(tmp_path, change):
    put(tmp_path / "a b.parquet", visits()[:2])
    put(tmp_path / "c.parquet", visits()[2:])
    commit(tmp_path, 0, {"add": {"path": "a%20b.parquet"}}, {"add": {"path": "c.parquet"}})
    assert contents(build(visits=tmp_path)) == contents(build())
    commit(tmp_path, 1, change)
    with pytest.raises(DataError, match="Delta"):
        build(visits=tmp_path)


@pytest.mark.parametrize("named", ["", "people.parquet"])
@pytest.mark.parametrize("store_schema", [True, False])
def test_sparks_first_and_last_days_are_open_ends(tmp_path, named, store_schema):
    ends = np.array(["9999-12-31T23:59:59", "9999-12-31", "2020-03-12", "2030-01-01"], "datetime64[us]")
    starts = np.array(["0001-01-01"] * 4, "datetime64[us]")
    table = pa.table({**subjects().to_dict("list"), "joined": starts, "left": ends})
    path = tmp_path / "people.parquet"
    parquet.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=store_schema)
    data = build(subjects=tmp_path / named, entry="joined", exit="left")._data
    assert (data.entry.tolist(), data.exit.tolist()) == ([0] * 4, [2, 4, 4, 4])
