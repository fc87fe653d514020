"""Summaries, plots and reports say what each kind of fit counts: per visit, per period, with lags, or by trends."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import mzic
from mzic.fit import analysis_of
from mzic.report.assumptions import assumptions
from mzic.report.cells import readable_impact
from tests import small
from tests.results.test_plots import assert_nothing_is_clipped, texts
from tests.results.test_report import Report, words

pytestmark = pytest.mark.filterwarnings("error", "ignore::mzic.MzicWarning")

ROLLOUT = "start = 8", "treat = early and time > start"
SPECS = {
    "visit": [],
    "dose": ["treat = dose(treat + sin(time), reference=0.5)"],
    "period": ['effect(per="period") ~ cat'],
    "lags": ["effect(lags=4) ~ cat*C(delay)"],
    "did": [*ROLLOUT, "effect ~ cat"],
    "event": [*ROLLOUT, "effect ~ cat*C(streak(treat))"],
}


@cache
def panel():
    visits, calendar, subjects = small.tables(periods=12, regions=12, rate=0.6)
    return small.panel_of(visits, calendar.assign(early=calendar["region"] < "r4"), subjects)


@cache
def fitted(kind):
    options = {"estimator": "did"} if kind in ("did", "event") else {"cluster": "region"}
    return small.model(*SPECS[kind]).fit(panel(), **options)


def flat(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("kind", "phrases"),
    [
        ("visit", ["per visit", "Totals over the treated visits", "Lost or gained visits are not counted"]),
        ("dose", ["with a dose other than 0.5", "at the reference dose, 0.5"]),
        ("period", ["per subject-period", "Lost and gained visits are counted", "later periods are left out"]),
        ("lags", ["and the 4 periods after each", "averaged over the treated subject-periods", "a delay 4"]),
        ("did", ["not doubly robust", "12 clusters by region; jackknife", "effective df"]),
    ],
)
def test_the_summary_leads_with_the_totals_and_says_what_they_count(kind, phrases):
    text, ratio = flat(fitted(kind).summary()), fitted(kind).impact()["ratio"]["(all)"]
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert text.index("(all)") < text.index(f"{ratio:.3f}", text.index("(all)")) < text.index("Ratios")


def test_a_view_has_no_totals_and_many_delays_make_a_grid():
    margins = fitted("lags").margins()
    lines, ratios = margins.summary().splitlines(), margins.effects()["ratio"]
    assert not any("Totals" in line for line in lines)
    summed, by_delay = (line.replace("*", "").split()[2:] for line in lines if line.split()[:2] == ["buying", "b"])
    assert by_delay == [f"{ratios[delay, 'buying', 'b']:.3f}" for delay in range(5)]
    assert summed[0] == f"{ratios['sum', 'buying', 'b']:.3f}"


def test_amounts_and_ratios_are_rounded_apart():
    row = [2.5e9, 2e9, 5e8, 4e8, 6e8, 1.25, 1.19, 1.316, 0.0]
    table = pd.DataFrame([row], pd.Index(["a"], name="category"), fitted("visit").impact().columns)
    assert list(readable_impact(table).iloc[0, [0, 3, 5]]) == [
        *("2,500,000,000", "[400,000,000, 600,000,000]", "[1.190, 1.316]")
    ]
    assert "| 2,500,000,000 |" in mzic.table(table)


def test_the_words_and_assumptions_follow_the_kind_of_fit():
    assumed = {kind: " ".join(assumptions(analysis_of(fitted(kind)).estimates)) for kind in ("visit", "lags", "did")}
    assert [kind for kind in assumed if "selection into visits" in assumed[kind]] == ["visit"]
    assert [kind for kind in assumed if "lasts more than 4 periods" in assumed[kind]] == ["lags"]
    assert [kind for kind in assumed if "No hidden confounding" not in assumed[kind]] == ["did"]
    said = words(fitted("lags"))
    assert "Outcome per subject-period, summed over the delays:" in said
    assert "per visit" not in said and "other variables" not in said


def test_the_impact_plot_shows_the_totals_by_time():
    table = fitted("did").impact("time").xs("b", level="category")
    for cumulative in (False, True):
        (axes,) = fitted("did").plot("impact", cumulative=cumulative, categories="b").axes
        shown = table.cumsum() if cumulative else table
        for line, name in zip(axes.lines, ("untreated", "observed"), strict=True):
            np.testing.assert_allclose(line.get_xydata(), np.column_stack([[9, 10, 11, 12], shown[name]]))


def test_plots_of_a_fit_with_lags():
    fit = fitted("lags")
    ratios = fit.effects()["ratio"].xs("b", level="category")
    np.testing.assert_allclose(fit.plot("delay").axes[1].lines[0].get_ydata(), ratios.iloc[:5])
    assert [text.get_text() for text in fit.plot().legends[0].texts] == ["delay = 0", "the sum of the delays"]
    assert fit.plot("heatmap").axes[0].images[0].get_array().size == len(fit.coef)
    assert fit.plot("overlap").get_suptitle() == "Overlap"
    with pytest.raises(mzic.SpecError, match="needs after-effects"):
        fitted("period").plot("delay")


@pytest.mark.parametrize(
    ("kind", "after", "labels"),
    [
        ("event", {"streak(treat)": [0, 1, 2, 3]}, ["0", "1", "2", "3"]),
        ("did", None, ["after"]),
        ("lags", {"delay": range(5)}, ["0", "1", "2", "3", "4"]),
    ],
)
def test_the_event_plot_of_a_saved_fit_has_both_sides(kind, after, labels, tmp_path):
    fit = fitted(kind)
    fit.save(tmp_path / "fit.json")
    (axes,) = mzic.load(tmp_path / "fit.json").plot("event", categories="a").axes
    expected = [*fit.placebo()["ratio"].iloc[:8:2], *fit.effects(after)["ratio"].iloc[::2]]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected)
    assert [label.get_text() for label in axes.get_xticklabels()] == ["-4", "-3", "-2", "-1", *labels]


def test_every_page_of_a_rollout_has_its_caveat(tmp_path):
    fit, model = fitted("did"), small.model(*SPECS["did"])
    swept, forest = mzic.sweep(model, panel(), {"start": [8]}, estimator="did"), fit.plot()
    report = Report(fit, tmp_path)
    pages = [mzic.table(fit), mzic.table(swept), repr(swept), repr(fit.sensitivity()), report.text]
    pages += [" ".join(texts(figure)) for figure in (forest, swept.plot())]
    assert all("is not doubly robust. Intervals: 12 clusters by region; jackknife" in flat(page) for page in pages)
    assert flat(report.drawn).count("not doubly robust") == len(report.pictures) - 2, "all but the plots of data"
    assert f"joint p-value is {fit.placebo()['p_value'].iloc[-1]:.3f}" in report.text
    assert "Parallel trends." in report.text and "E-value" not in report.text
    assert_nothing_is_clipped(forest)
