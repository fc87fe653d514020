"""Names and expressions against a panel."""

import numpy as np
import pytest

import mzic
from mzic.formula.spec import parse
from mzic.sample.sample import Sample
from tests import small


@pytest.fixture(scope="module")
def tables():
    return small.tables(subjects=48, periods=20)


def values(tables, expression, *definitions):
    study = Sample.of(parse(f"x = {expression}", *definitions), small.panel_of(*tables)._data)
    return study.visits.rows.only.read(study.bound.named("x", "x"))[:, 0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-age^2 + 2^-1 + 2^3^2", lambda t: -(t.age**2) + 0.5 + 512),
        ("8/4/2 - 1 - +heat*2", lambda t: -2 * t.heat),
        ("not male and hday or age > 0.5", lambda t: ((t.male == 0) & (t.hday == 1)) | (t.age > 0.5)),
        ("-0.5 < age <= 0.2", lambda t: t.age.between(-0.5, 0.2)),
        ("(time >= 3) + (male != hday)", lambda t: 1 * (t.time >= 3) + (t.male != t.hday)),
        ("min(age, heat, 0) + max(age, 0)", lambda t: t[["age", "heat"]].min(axis=1).clip(None, 0) + t.age.clip(0)),
        ("where(age > 0, log(age), 0)", lambda t: np.log(t.age.where(t.age > 0, 1))),
        ("sqrt(abs(age)) + log1p(exp(heat))", lambda t: t.age.abs() ** 0.5 + np.log1p(np.exp(t.heat))),
        ("(tier == 'gold') + ('r1' != region)", lambda t: 1 * (t.tier == "gold") + (t.region != "r1")),
        ("tier == tier and male == 'yes'", lambda t: t.male),
        ("AGE", lambda t: t.age),
    ],
)
def test_expressions(tables, expression, expected):
    np.testing.assert_allclose(values(tables, expression), expected(small.at_visits(*tables)).astype(float))


def test_definitions_of_text_of_constants_and_of_a_columns_own_name(tables):
    found = values(
        tables,
        "age * (tier == best) + rolling(hday, days, default=days - 1)",
        "age = age*2",
        "best = 'gold'",
        "days = 1",
    )
    rows = small.at_visits(*tables)
    np.testing.assert_allclose(found, 2 * rows.age * (rows.tier == "gold") + (rows.time % 5 == 2))


def test_a_long_sum_and_a_doubling_chain_are_cheap(tables):
    chain = [f"d{j} = d{j + 1} + d{j + 1}" for j in range(40)]
    assert set(values(tables, " + ".join(["1"] * 3000) + " + d0", *chain, "d40 = 1")) == {3000 + 2.0**40}


def test_odd_names_and_the_users_own_names_for_keys(tables):
    visits, calendar, subjects = tables
    odd = {"heat": "total", "age": "it's (a) x^2", "male": "s", "hday": "C", "region": "store", "time": "day"}
    visits, calendar, subjects = (each.rename(columns=odd) for each in tables)
    visits, calendar = visits.assign(day=visits.day * 10), calendar.assign(day=calendar.day * 10)
    panel = mzic.Panel(visits, calendar, subjects, region="store", time="day", outcomes=["a", "b"])
    model = mzic.Model("""
        treat   ~ `total` + C + store
        visit   ~ treat*s + I(`it's (a) x^2`)
        outcome ~ `total` + C(C) + `it's (a) x^2` + s(s) + region
        effect  ~ cat + s + I(day/10)
    """)
    plain = small.model(
        "treat ~ heat + hday + region", "outcome ~ heat + hday + age + male + region", "effect ~ cat + male + time"
    )
    np.testing.assert_allclose(model.fit(panel).coef, plain.fit(small.panel_of(*tables)).coef, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "marked", "message"),
    [
        (["outcome ~ age + haet"], "haet", "Did you mean 'heat'"),
        (["x = 2 * haet", "outcome ~ x"], "haet", "unknown name"),
        (["outcome ~ log1p(total)"], "total", "this period's outcome"),
        (["x = a + 1", "visit ~ age + x"], "x", "this period's outcome"),
        (["treat = b > 0"], "b", "this period's outcome"),
        (["visit ~ last(y)"], "last(y)", "differs by category"),
        (["treat ~ heat + treat"], "treat", "this period's treatment"),
        (["effect ~ cat + age:treat"], "treat", "this period's treatment"),
        (["both = treat*male", "outcome ~ s(both)"], "both", "this period's treatment"),
        (["treat = heat > 0", "treat ~ hday", "outcome ~ I(heat^2)"], "heat", "gives away"),
        (["shut = heat > 0 and hday", "treat = shut", "outcome ~ age + shut"], "shut", "gives away"),
        (["treat = heat > rolling(heat, 3)", "treat ~ hday + heat"], "heat", "gives away"),
        (["treat ~ heat + male"], "male", "set for a whole region"),
        (["treat ~ past_count()"], "past_count()", "set for a whole region"),
        (["outcome ~ I(male == TRUE)"], "TRUE", "1 for true"),
        (["outcome ~ s(age, 5)"], "5", "write k=5"),
        (["outcome ~ log(tier)"], "tier", "holds labels"),
        (["outcome ~ s(C(male))"], "C(male)", "cannot be smoothed"),
        (["outcome ~ I(tier == 'glod')"], "'glod'", "Did you mean 'gold'"),
        (["outcome ~ I(age == 'old')"], "'old'", "holds numbers"),
        (["outcome ~ I(tier == 3)"], "3", "not one of its values"),
        (["outcome ~ I(tier == region)"], "tier", "holds labels"),
        (["outcome ~ I('age' + 1)"], "'age'", "backticks"),
        (["outcome ~ lag(heat, 0)"], "0", "whole number from 1"),
        (["outcome ~ lag(heat, -1)"], "-1", "whole number from 1"),
        (["outcome ~ s(age, k=male)"], "male", "finite constant"),
        (["outcome ~ last(a, default=heat)"], "heat", "finite constant"),
        (["outcome ~ C(subject):C(time):region"], "outcome", "limit is 5,000"),
        (["visit ~ C(subject):s(age, k=30)"], "visit", r"limit is 1,000. Most come from C\(subject\)"),
    ],
)
def test_a_refusal_marks_its_place(tables, changes, marked, message):
    with pytest.raises(mzic.SpecError, match=message) as caught:
        small.model(*changes).fit(small.panel_of(*tables))
    _, line, caret = str(caught.value).splitlines()
    assert line[caret.index("^") : len(caret)] == marked


def test_earlier_treatment_is_fine_anywhere(tables):
    changes = "treat = heat > 0", "treat ~ lag(treat) + lag(heat)", "outcome ~ last(treat, default=0)"
    assert np.isfinite(small.model(*changes).fit(small.panel_of(*tables)).se).all()


def test_one_of_two_columns_behind_the_treatment_may_be_used(tables):
    model = small.model(
        "treat = heat > 0 and lag(hday, default=0) == 0", "treat ~ 1", "outcome ~ heat + time + `time`:age"
    )
    assert np.isfinite(model.fit(small.panel_of(*tables)).se).all()


def test_a_name_in_two_tables(tables):
    visits, calendar, subjects = tables
    calendar = calendar.assign(north=calendar.region < "r4")
    model = small.model("outcome ~ north + male")
    agreeing = model.fit(small.panel_of(visits, calendar, subjects.assign(north=subjects.region < "r4")))
    assert agreeing.coef.equals(model.fit(small.panel_of(visits, calendar, subjects)).coef)
    with pytest.raises(mzic.SpecError, match="'north' is in both the calendar and the subjects"):
        model.fit(small.panel_of(visits, calendar, subjects.assign(north=True)))
    with pytest.raises(mzic.SpecError, match="'male' is in both the subjects and the visits"):
        model.fit(mzic.Panel(visits.assign(male=1), calendar, subjects, outcomes=["a", "b"]))
    with pytest.raises(mzic.SpecError, match="'till' is a column of the visit log"):
        model.update("outcome ~ till").fit(mzic.Panel(visits.assign(till=1), calendar, subjects, outcomes=["a", "b"]))
    with pytest.raises(mzic.SpecError, match="both an outcome category and a column"):
        model.update("outcome ~ last(a)").fit(small.panel_of(visits, calendar.assign(a=1), subjects))
