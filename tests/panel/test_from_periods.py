import pickle

import numpy as np
import pandas as pd
import pytest

from mzic import DataError, MzicWarning, Panel
from tests.panel.samples import contents, listed, noted

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame(
    {
        "id": ["b", "a", "a", "c", "b"],
        "wave": [2, 1, 4, 2, 1],
        "clinic": ["x", "x", "x", "y", "x"],
        "policy": ["shut", "open", "shut", "open", "open"],
        "age": [50, 40, 40, 60, 50],
        "pulse": [70, 80, np.nan, 60, 80],
        "cost": [1, 2, np.nan, 0, 5],
        "days": [0, 1, np.nan, 0, 2],
    }
)


def build(table=TABLE, **changes):
    return Panel.from_periods(table, **({"subject": "id", "time": "wave", "outcomes": ["cost", "days"]} | changes))


def test_every_row_is_a_record_and_those_with_outcomes_are_visits():
    panel = build()
    data = panel._data
    assert (data.records.subject.tolist(), data.records.period.tolist()) == ([0, 0, 1, 1, 2], [0, 3, 0, 1, 1])
    assert (data.entry.tolist(), data.exit.tolist()) == ([0, 0, 1], [4, 2, 2])
    assert (data.visitor.tolist(), data.visited.tolist()) == ([0, 1, 1, 2], [0, 0, 1, 1])
    assert data.outcomes.tolist() == [[2, 1], [5, 2], [1, 0], [0, 0]]
    assert (len(data.regions), data.calendar.names, data.keys) == (1, (), {"subject": "id", "time": "wave"})
    assert data.records.table.names == ("clinic", "policy", "age", "pulse")
    assert data.records.table.locate(np.array([1])) == "row 2 of the table"
    assert data.baseline.names == ("clinic", "age")
    assert data.baseline.values("age").tolist() == [40, 50, 60]
    assert noted(panel, "1 row without outcomes") and noted(panel, "2 periods between")


def test_regional_columns_go_to_the_calendar():
    data = build(region="clinic")._data
    assert data.listed.tolist() == [True, True, False, True, False, True, False, False]
    assert (data.calendar.names, data.records.table.names) == (("policy",), ("age", "pulse"))
    assert (data.calendar.find("AGE"), data.records.table.find("AGE")) == (None, "age")
    assert listed(data.calendar.values("policy")) == (["open", "shut"], [0, 1, -1, 1, -1, 0, -1, -1])
    assert data.calendar.locate(np.array([0])) == "rows 1, 4 of the table"


def test_order_dtype_file_and_pickling_change_nothing(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False, na_rep="NA")
    for table in (TABLE[::-1], TABLE.convert_dtypes(dtype_backend="pyarrow"), tmp_path / "table.csv"):
        panel = pickle.loads(pickle.dumps(build(table, region="clinic")))
        assert contents(panel) == contents(build(region="clinic"))


def test_without_time_there_is_one_period():
    data = build(TABLE.drop_duplicates("id"), time=None)._data
    assert (len(data.periods), data.visited.tolist(), data.keys) == (1, [0, 0, 0], {"subject": "id"})


def test_weights_follow_the_records():
    assert build(TABLE.assign(w=[0, 1, 2, 3, 4]), weights="w")._data.weights.tolist() == [1, 2, 4, 0, 3]


def test_outcomes_without_a_visit_are_counted():
    panel = build(TABLE.assign(seen=["yes", "yes", "no", "no", "yes"]), visited="seen")
    assert panel._data.visitor.tolist() == [0, 1, 1] and noted(panel, "Ignored the outcomes in 1 row")
    with pytest.warns(MzicWarning, match="Ignored the outcomes in 2 rows"):
        build(TABLE.assign(seen=[0, 1, 0, 0, 1]), visited="seen")


def test_a_bad_column_is_classified_and_fails_only_when_used():
    data = build(TABLE.assign(age=["50", "4O", "4O", "60", "50"], junk=[[]] * 5))._data
    assert data.baseline.names == ("clinic", "age")
    with pytest.raises(DataError, match="'4O' in rows 1, 2"):
        data.baseline.values("age")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"wave": [2, 1, 1, 2, 1]}, {}, r"more than one row in a period \('a'\), first in rows 1, 2"),
        ({}, {"time": None}, "`time` option"),
        ({"clinic": list("xxyyx")}, {"region": "clinic"}, r"more than one region \('a'\)"),
        ({"days": [0, np.nan, np.nan, 0, 2]}, {}, "'days' missing in row 1"),
        ({"cost": np.nan, "days": np.nan}, {}, "No row of the table is a visit"),
        ({"seen": True}, {"visited": "seen"}, "'cost' is missing or infinite in row 2"),
        ({"seen": [1, 2, 0, 1, None]}, {"visited": "seen"}, "not true/false in rows 1, 4"),
        ({"w": [1, -1, np.inf, np.nan, 1]}, {"weights": "w"}, "negative in rows 1, 2, 3"),
        ({"w": 0}, {"weights": "w"}, "Every weight"),
        ({"wave": [2, 1, 10**9, 2, 1]}, {}, "limit is 20,000"),
        ({}, {"outcomes": ["cost", "wave"]}, "two purposes"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(DataError, match=message):
        build(TABLE.assign(**columns), **options)


def test_too_many_region_periods_are_refused():
    table = pd.DataFrame({"id": range(11_000), "wave": range(11_000), "cost": 1, "days": 1})
    with pytest.raises(DataError, match="region-periods"):
        build(table, region="id")
