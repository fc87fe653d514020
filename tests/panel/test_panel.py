import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mzic import DataError, MzicWarning
from tests.panel.samples import DAYS, build, calendar, contents, items, noted, subjects, tables, visits

pytestmark = pytest.mark.filterwarnings("error")
LINES = {"category": "category", "amount": "amount"}


def test_the_tables_become_sorted_arrays():
    data = build()._data
    assert data.subjects.tolist() == [2, 7, 10, 30]
    assert data.regions.tolist() == ["Köln", "NA"]
    assert data.periods.tolist() == pd.to_datetime(DAYS).tolist()
    assert data.keys == {"subject": "subject", "time": "time", "region": "region"}
    assert data.home.tolist() == [1, 1, 0, 0]
    assert (data.entry.tolist(), data.exit.tolist()) == ([0] * 4, [4] * 4)
    assert data.visitor.tolist() == [0, 1, 1, 2, 2]
    assert data.visited.tolist() == [1, 0, 2, -10, 3]
    assert data.outcomes.tolist() == [[2500.25, 0], [3, 4], [0, 1200], [4, 5], [1234.5, 0]]
    assert data.calendar.values("treat").tolist() == [0, 0, 1, 1, 0, 1, 1, 0]
    assert data.baseline.values("male").tolist() == [0, 1, 0, 1]
    assert data.calendar.locate(np.array([0, 5])) == "rows 1, 4 of the calendar"
    assert (data.negative, data.log, data.records, data.weights) == (None,) * 4


def test_notes_count_history_late_and_summed_rows():
    assert build().notes == (
        "Used 1 row of the visits from before the calendar as history only.",
        "Left out 1 row of the visits from after the calendar.",
        "Summed 2 rows that share a subject and a period into 1 visit.",
    )


def test_repr_gives_the_size_the_columns_and_the_notes():
    text = repr(build())
    assert "4 subjects in 2 regions, with 4 visits in 4 periods (2020-03-11 to 2020-03-14)" in text
    assert "food, fresh" in text and "treat, mobility, sky" in text and "note: Summed" in text


def test_line_items_give_the_wide_result():
    assert contents(build(visits=items(), **LINES)) == contents(build())


def test_line_items_keep_a_declared_order_without_unused_levels():
    log = items().astype({"category": pd.CategoricalDtype(["toys", "fresh", "food"])})
    panel = build(visits=log, **LINES)
    assert panel.categories == ("fresh", "food")
    assert panel._data.outcomes.tolist() == build()._data.outcomes[:, ::-1].tolist()
    assert noted(panel, "'toys'")


def test_an_arrow_dictionary_declares_no_order():
    log = pa.Table.from_pydict(items()[::-1].to_dict("list"))
    log = log.set_column(2, "category", log["category"].dictionary_encode())
    assert build(visits=log, **LINES).categories == ("food", "fresh")


FORMS = {
    "shuffled": lambda table: table.sample(frac=1, random_state=1),
    "repeated index": lambda table: table.set_axis([0] * len(table)),
    "keys in the index": lambda table: table.set_index(table.columns[0]),
    "nullable": lambda table: table.convert_dtypes(),
    "arrow dtypes": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda table: table.astype(dict.fromkeys(table.columns.drop("sky", errors="ignore"), "category")),
    "objects": lambda table: table.astype(object),
    "text": lambda table: table.astype(str),
    "float32": lambda table: table.astype(dict.fromkeys(table.select_dtypes("number"), "float32")),
    "uint16": lambda table: table.astype(dict.fromkeys(table.select_dtypes("integer"), "uint16")),
    "sparse": lambda table: table.astype(dict.fromkeys(table.select_dtypes("float"), "Sparse[float]")),
    "booleans": lambda table: table.astype({name: bool for name in ("treat", "male") if name in table}),
    "arrow table": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_a_frame_changes_nothing(form):
    assert contents(build(**{name: FORMS[form](table) for name, table in tables().items()})) == contents(build())


@pytest.mark.parametrize("lazy", [False, True])
def test_polars_frames(lazy):
    pl = pytest.importorskip("polars")
    frames = {name: pl.DataFrame(table.to_dict("list")) for name, table in tables().items()}
    frames["calendar"] = frames["calendar"].with_columns(
        pl.col("time").str.to_date(), pl.col("sky", "region").cast(pl.Categorical), pl.col("treat") == 1
    )
    panel = build(**{name: frame.lazy() if lazy else frame for name, frame in frames.items()})
    assert contents(panel) == contents(build())
    log = pl.DataFrame(items().to_dict("list")).cast({"category": pl.Enum(["fresh", "food"])})
    assert build(visits=log, **LINES).categories == ("fresh", "food")


def test_row_order_does_not_change_the_last_digit_of_a_sum():
    log = pd.DataFrame({"subject": 7, "time": DAYS[0], "food": [0.1, 0.2, 0.3], "fresh": 1})
    assert contents(build(visits=log)) == contents(build(visits=log[::-1]))


def test_inputs_and_panel_are_independent():
    given = tables()
    panel = build(**given)
    for name, table in tables().items():
        pd.testing.assert_frame_equal(given[name], table)
    for table in given.values():
        table.iloc[:2] = table.iloc[[3, 2]].to_numpy()
    panel._data.calendar.values("treat")[:] = 9
    assert contents(panel) == contents(build())


def test_a_panel_can_be_pickled():
    panel = build(visits=visits().merge(subjects()), subjects=None)
    assert contents(pickle.loads(pickle.dumps(panel))) == contents(panel)


def test_negative_amounts_are_described_before_summing():
    log = visits().assign(food=[1, -1, 1, 1, 5, 1, 1])
    assert build(visits=log)._data.negative == "column 'food', row 1 of the visits"


def test_other_columns_of_the_log_follow_its_matched_rows():
    panel = build(visits=visits().assign(till=range(7), region=["NA"] * 6 + [None]))
    log = panel._data.log
    assert (log.subject.tolist(), log.period.tolist()) == ([0, 1, 1, 1, 2, 2], [1, 0, 0, 2, -10, 3])
    assert log.table.values("till").tolist() == [3, 1, 4, 2, 5, 0]
    assert noted(panel, "In 2 rows of the visits, 'region' is not the subject's region")


def test_subjects_are_derived_from_the_visits():
    panel = build(visits=visits().merge(subjects()).assign(till=range(7)), subjects=None)
    data = panel._data
    assert (data.subjects.tolist(), data.home.tolist()) == ([2, 7, 10], [1, 1, 0])
    assert (data.baseline.names, data.baseline.find("till")) == (("male",), None)
    assert data.baseline.values("male").tolist() == [0, 1, 0]
    assert noted(panel, "never visited")


def test_a_calendar_without_regions_is_one_region():
    panel = build(calendar=calendar()[:4].drop(columns="region"))
    assert (len(panel._data.regions), panel._data.home.tolist()) == (1, [0] * 4)
    assert "region" not in panel._data.keys
    assert noted(panel, "one region")


@pytest.mark.parametrize("options", [{}, {"region": "subject"}])
def test_a_calendar_of_subjects(options):
    own = pd.DataFrame(
        [(who, day, who) for who in (99, 30, 10, 7, 2) for day in DAYS], columns=["subject", "time", "x"]
    )
    panel = build(calendar=own, **options)
    data = panel._data
    assert data.keys["region"] == data.keys["subject"]
    assert data.regions.equals(data.subjects) and data.home.tolist() == [0, 1, 2, 3]
    assert data.calendar.values("x").tolist() == np.repeat([2, 7, 10, 30], 4).tolist()
    assert noted(panel, "4 calendar rows")


def test_entry_and_exit_are_inclusive_and_blank_means_open():
    people = subjects().assign(
        start=[DAYS[1], "2019-01-01", None, "2021-01-01"], end=[DAYS[2], "9999-12-31", None, None]
    )
    with pytest.warns(MzicWarning, match=r"2 rows .* outside the subject's entry and exit \(rows 1, 4 "):
        panel = build(subjects=people, entry="start", exit="end")
    assert (panel._data.entry.tolist(), panel._data.exit.tolist()) == ([0, 1, 0, 4], [4, 3, 4, 4])
    assert panel._data.visited.tolist() == [1, 2, -10, 3]
    assert noted(panel, "2 subjects with a blank 'end'") and noted(panel, "never at risk")


def test_a_column_called_exit_is_not_used_unasked():
    panel = build(subjects=subjects().assign(exit=DAYS[0]))
    assert panel._data.exit.tolist() == [4] * 4 and noted(panel, "`exit` option")


def test_unlisted_subjects_are_counted_and_left_out():
    with pytest.warns(MzicWarning, match=r"3 rows .* not listed \(rows 1, 2, 4 ") as caught:
        panel = build(subjects=subjects()[1:])
    assert caught[0].filename.endswith("samples.py")
    assert panel._data.visitor.tolist() == [0, 1, 1] and noted(panel, "not listed")


def changed(table, column, row, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcomes": None}, "either `outcomes`"),
        ({"category": "category"}, "both `category` and `amount`"),
        ({"outcomes": []}, "empty"),
        ({"outcomes": ["food", "food"]}, "'food' twice"),
        ({"outcomes": ["food", "subject"]}, "two purposes"),
        ({"outcomes": ["fod"]}, "no column 'fod' in the visits. Did you mean 'food'"),
        ({"region": "store"}, "no column 'store' in the calendar"),
        ({"visits": [1, 2]}, "not list"),
        ({"visits": visits()[:0]}, "no rows in the visits"),
        ({"visits": visits()[["subject", "time", "food", "fresh", "food"]]}, "More than one column"),
        (
            {"visits": changed(visits(), "food", 2, None)},
            "'food' is missing or infinite in row 2 of the visits",
        ),
        ({"visits": changed(visits(), "food", 3, np.inf)}, "'food' is missing or infinite in row 3"),
        ({"visits": changed(visits(), "food", 3, "lots")}, "'lots' in row 3"),
        ({"visits": changed(visits(), "subject", 1, None)}, "'subject' is missing in row 1"),
        ({"visits": changed(visits(), "time", 1, None)}, "'time' is missing in row 1"),
        ({"visits": visits().assign(subject=99)}, "No row of the visits belongs to a listed subject"),
        ({"visits": visits().assign(time="2021-01-01")}, "runs from 2020-03-11 to 2020-03-14"),
        ({"calendar": calendar().drop(index=1)}, "no row in the calendar for region 'NA' at 2020-03-12"),
        ({"calendar": calendar().iloc[[*range(8), 5]]}, "region 'Köln' at 2020-03-12: rows 5, 8"),
        ({"calendar": calendar().drop(columns="region")}, "`region` option"),
        ({"subjects": subjects().iloc[[0, 1, 2, 0]]}, r"more than once \(7\), first in rows 0, 3"),
        (
            {"subjects": changed(subjects(), "region", 3, "Bonn")},
            "no rows for region 'Bonn'.*row 3 of the subjects",
        ),
        ({"subjects": subjects().drop(columns="region")}, "no column 'region' in the subjects"),
        (
            {"subjects": subjects().assign(a=DAYS[1], b=DAYS[0]), "entry": "a", "exit": "b"},
            "'a' is after 'b'",
        ),
        ({"subjects": None, "entry": "start"}, "subjects table"),
        (
            {"subjects": None, "visits": visits().assign(region=["NA"] * 4 + ["Köln"] * 3)},
            "more than one region",
        ),
        ({"decimal": ";"}, "`decimal`"),
        ({"dayfirst": "maybe"}, "`dayfirst`"),
        ({"encoding": "klingon"}, "`encoding`"),
        ({"timezone": "Mars/Olympus"}, "`timezone`"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(DataError, match=message):
        build(**changes)


def test_too_many_categories_are_refused():
    log = pd.DataFrame({"subject": 7, "time": DAYS[0], "category": range(1001), "amount": 1})
    with pytest.raises(DataError, match="1,001 different values"):
        build(visits=log, **LINES)
