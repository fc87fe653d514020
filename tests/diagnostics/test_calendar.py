"""Who is in the study: regions without subjects, and periods in which the shops were shut."""

import numpy as np
import pandas as pd
import pytest

import mzic
from tests import small
from tests.diagnostics.said import said

WEIGHTING = {"estimator": "weighting"}


def with_empty_regions(chance):
    visits, calendar, subjects = small.tables(periods=80, subjects=480)
    others = pd.concat([calendar.assign(region=calendar["region"] + each) for each in "xy"], ignore_index=True)
    others["treat"] = 1 * (np.random.default_rng(0).random(len(others)) < others.eval(chance))
    return small.panel_of(visits, pd.concat([calendar, others]), subjects)


def test_regions_without_subjects_are_noted_and_a_move_is_warned():
    fit, found = said(lambda: small.model().fit(with_empty_regions("chance"), **WEIGHTING))
    assert "The calendar has 16 regions without subjects. `treat ~` learns from them too." in fit.notes
    assert not [each for each in found if each.startswith("Idle")]

    model = small.model("effect ~ 1")
    warning = said(lambda: model.fit(with_empty_regions("0.5 + chance / 2"), **WEIGHTING))[1][0]
    without = model.fit(small.panel(periods=80, subjects=480), **WEIGHTING).effects()["ratio"].iloc[0]
    assert "16 regions without subjects" in warning
    assert f"to {without:.3g}. Remove them from the calendar." in warning


def sundays(value, **changes):
    visits, calendar, subjects = small.tables(periods=70)
    shut = calendar["time"] % 7 == 0
    calendar = calendar.assign(treat=calendar["treat"].mask(shut, value), heat=calendar["heat"].mask(shut, value))
    return visits[visits["time"] % 7 > 0], calendar.assign(**changes), subjects


@pytest.mark.parametrize("estimator", ["dr", "weighting"])
def test_shut_days_leave_the_study_and_count_as_untreated_in_history(estimator):
    visits, calendar, subjects = sundays(np.nan)
    model = small.model("treat ~ heat + before", "outcome ~ heat + before")
    fit = model.update("before = lag(treat, default=0)").fit(
        small.panel_of(visits, calendar, subjects), estimator=estimator
    )

    calendar["before"] = calendar["treat"].fillna(0).groupby(calendar["region"]).shift(fill_value=0)
    visits, calendar = (each.assign(time=each["time"] - each["time"] // 7) for each in (visits, calendar.dropna()))
    expected = model.fit(small.panel_of(visits, calendar, subjects), estimator=estimator)
    np.testing.assert_allclose(fit.tidy(), expected.tidy(), atol=1e-9)
    assert any("blank in 80 region-periods without a visit" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("declared", "reference"),
    [('levels(arm, reference="b")', '"b"'), ("levels(arm)", '"a"'), ("dose(treat, reference=2)", 2)],
)
def test_the_reference_is_that_of_the_treatment(declared, reference):
    tables = sundays(np.nan, arm=lambda t: t["treat"].map({0: "a", 1: "b"}))
    monday = tables[1]["time"] % 7 == 1
    before = tables[1].groupby("region")["arm" if "arm" in declared else "treat"].shift()
    tables[1]["marked"] = monday | (before == (reference.strip('"') if "arm" in declared else reference))
    fits = [
        small.model(f"treat = {declared}", f"outcome ~ heat + {term}").fit(small.panel_of(*tables))
        for term in ("marked", f"I(lag(treat, default={reference}) == {reference})")
    ]
    np.testing.assert_allclose(fits[0].tidy(), fits[1].tidy(), atol=1e-12)


def test_any_other_blank_is_refused():
    visits, calendar, subjects = sundays(np.nan)
    one_visit = pd.concat([visits, visits[:1].assign(time=7)])
    few_expected = small.tables(periods=70)[1].assign(
        treat=lambda t: t["treat"].mask((t["time"] == 7) & (t["region"] == "r0"))
    )
    open_day = calendar.assign(heat=calendar["heat"].mask(calendar["time"] == 3))
    for tables, changes, column in (
        ((one_visit, calendar), (), "treat"),
        ((visits, few_expected), (), "treat"),
        ((visits, open_day), (), "heat"),
        ((visits, calendar), ("outcome ~ lag(heat)",), "heat"),
    ):
        with pytest.raises(mzic.DataError, match=f"column '{column}' is missing"):
            small.model(*changes).fit(small.panel_of(*tables, subjects))


def test_shut_days_that_are_coded_as_untreated_are_warned_of():
    found = said(lambda: small.model("treat ~ 1").fit(small.panel_of(*sundays(0)), **WEIGHTING))[1]
    assert any("80 region-periods that seem shut" in each for each in found)


def test_a_regions_history_is_that_of_its_visits():
    visits, calendar, subjects = small.tables()
    rows = small.at_visits(visits, calendar, subjects)
    calendar = calendar[calendar["time"] > 2].copy()
    for place, cell in calendar.iterrows():
        earlier = rows[(rows["region"] == cell["region"]) & rows["time"].between(cell["time"] - 3, cell["time"] - 1)]
        inside = min(3, cell["time"] - 3)
        calendar.loc[place, "mean"] = earlier["a"].mean()
        calendar.loc[place, "rate"] = (earlier["time"] > 2).sum() / 30 / inside if inside else 0.2
    fits = [
        small.model(f"treat ~ heat + {terms}", f"outcome ~ heat + {terms}").fit(
            small.panel_of(visits, calendar, subjects)
        )
        for terms in ("mean + rate", "region_mean(a, window=3) + region_rate(3, default=0.2)")
    ]
    np.testing.assert_allclose(fits[0].tidy(), fits[1].tidy(), atol=1e-10)


def test_check_draws_a_treatment_that_follows_its_regions_sales():
    sales = "log1p(region_mean(total, window=2))"
    model = mzic.Model(f"treat ~ x + {sales}", "visit ~ treat*u", f"outcome ~ x + u + {sales}", "effect ~ 1")
    report = mzic.check(model, replicates=10, workers=1)
    assert report.passed
    assert "20 regions" in repr(report)
    assert abs(report.table.loc["both wrong", "bias_in_sd"]) > 3
