"""`outcomes` beside `category`."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mzic import DataError, Model, Panel
from mzic.cli import main
from tests import small
from tests.panel.samples import build, contents, items, noted, visits

ITEMS = {"category": "category", "amount": "amount"}


def test_picked_categories_are_the_wide_logs_columns():
    for names in (["fresh"], "fresh", ["fresh", "food"]):
        assert contents(build(visits=items(), outcomes=names, **ITEMS)) == contents(build(outcomes=names))
    panel = build(visits=items(), outcomes=["fresh"], **ITEMS)
    assert noted(panel, "amounts in 5 rows") and noted(panel, "2 of them with every outcome 0")


def test_a_mappingsums_of_categories_into_groups():
    log = pd.concat([items(), items().assign(category="Fuel", amount=2.0)])
    wide = visits().assign(meals=lambda log: log.food + log.fresh, car=[2.0, 4, 2, 2, 4, 4, 4])
    panel = build(visits=log, outcomes={"car": "fuel", "meals": ["food", "fresh"]}, **ITEMS)
    assert contents(panel) == contents(build(visits=wide, outcomes=["car", "meals"]))


def test_the_rows_that_are_not_picked_may_hold_anything():
    junk = (
        items()[:1].loc[[0] * 1200].assign(category=[f"remark {n}" for n in range(1200)], amount=["?", None, -1] * 400)
    )
    junk.iloc[0, 2] = "Remark 1"
    panel = build(visits=pd.concat([items(), junk]), outcomes=["food", "fresh"], **ITEMS)
    assert contents(panel) == contents(build()) and panel._data.negative is None and not noted(panel, "emark")


def test_numbered_categories_are_picked_by_number_and_bad_amounts_keep_their_rows():
    log = items().assign(category=lambda log: np.where(log.category == "food", 1, 20))
    assert build(visits=log, outcomes=[20], **ITEMS).categories == ("20",)
    log.iloc[7, 3] = np.inf
    with pytest.raises(DataError, match="infinite in row 7 of the visits"):
        build(visits=log, outcomes=[20], **ITEMS)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        (["fod"], "'fod', which is not a category in column 'category' of the visits. Did you mean 'food'"),
        (["food", "food"], "'food' twice"),
        ({"a": ["food"], "b": ["Food", "fresh"]}, "'food' twice, so `total`"),
        ({"food": "meals"}, r"\{'meals': \['food'\]\}"),
        ({"a": []}, "empty group"),
        ([], "empty"),
        (["food", "late"], "has the category 'late'"),
    ],
    ids=str,
)
def test_a_mistake_in_picking_is_named(outcomes, message):
    log = pd.concat([items(), items()[:1].assign(category="late", time="2020-04-01")])
    with pytest.raises(DataError, match=message):
        build(visits=log, outcomes=outcomes, **ITEMS)


def test_a_wide_log_has_no_groups():
    with pytest.raises(DataError, match="needs `category` and `amount`"):
        build(outcomes={"food": ["food", "fresh"]})


def test_amounts_that_do_not_fit_in_memory_are_refused(monkeypatch):
    def full(*_):
        raise MemoryError

    monkeypatch.setattr("mzic.panel.outcomes.sums_of", full)
    with pytest.raises(DataError, match=r"5 visits by 2 categories .* GiB"):
        build(visits=items(), **ITEMS)


@pytest.mark.filterwarnings("ignore::mzic.MzicWarning")
def test_history_and_the_command_line_see_only_what_is_picked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log, calendar, people = small.tables()
    parts = log[["subject", "time"]].assign(a=log.a, x=log.b / 2, y=log.b / 2, other=7.0)
    for name, table in {"log": parts.melt(["subject", "time"]), "calendar": calendar, "people": people}.items():
        table.to_parquet(name)
    spec = "treat ~ 1\nvisit ~ treat\noutcome ~ last(total, default=0) + last(zeros, default=0)\neffect ~ cat"
    Path("spec").write_text(spec)
    flags = "--visits log --calendar calendar --subjects people --category variable --amount value"
    assert main(shlex.split(f"fit spec {flags} --outcomes a,b=x,b=y --format csv")) == 0
    Path("printed").write_text(capsys.readouterr().out)
    expected = Model(spec).fit(Panel(log, calendar, people, outcomes=["a", "b"])).tidy()
    np.testing.assert_allclose(pd.read_csv("printed").estimate, expected.estimate, rtol=1e-12)
