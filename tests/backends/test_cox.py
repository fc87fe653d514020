import numpy as np
import pytest
from scipy.optimize import approx_fprime

import mzic
from mzic.backends.breslow import Breslow
from mzic.sample import risk, spells
from tests import small


def visit_table(formula, panel, **options):
    return small.model(f"visit ~ {formula}").fit(panel, **options).nuisances["visit"].tidy()


@pytest.mark.parametrize("cluster", ["time", "subject"])
@pytest.mark.parametrize("kept", [0, 1 << 23])
def test_spells_agree_with_the_plain_pass_over_subject_periods(cluster, kept, monkeypatch):
    """A product inside I() cannot be factored, so it takes the plain pass, here in many small batches."""
    monkeypatch.setattr(spells, "BATCH", 700)
    monkeypatch.setattr(risk, "_KEPT", kept)
    panel, recent = small.panel(), "recent = past_count(window=6)"
    fast, plain = (
        small.model(recent, f"visit ~ treat + recent + {term}").fit(panel, cluster=cluster)
        for term in ("treat:recent", "I(treat*recent)")
    )
    assert small.nuisance(fast, "visit").fits[0][1].only.risk.by_spell
    assert not small.nuisance(plain, "visit").fits[0][1].only.risk.by_spell
    np.testing.assert_allclose(fast.nuisances["visit"].tidy(), plain.nuisances["visit"].tidy(), atol=1e-9)
    np.testing.assert_allclose(fast.tidy(), plain.tidy(), atol=1e-9)


@pytest.mark.parametrize("formula", ["treat*age + tier", "treat + s(gap(default=3)) + heat:age"])
def test_derivatives_of_the_partial_likelihood(formula):
    likelihood = Breslow.of(small.nuisance(small.model(f"visit ~ {formula}").fit(small.panel()), "visit").fits[0][1])
    point = np.random.default_rng(0).normal(0, 0.1, likelihood.calendar.layout.width)
    here = likelihood.at(point)
    np.testing.assert_allclose(approx_fprime(point, lambda b: -likelihood.at(b).loss, 1e-6), here.score, atol=1e-2)
    np.testing.assert_allclose(approx_fprime(point, lambda b: -likelihood.at(b).score), here.information, atol=1e-2)


def test_a_column_far_from_zero():
    panel = small.panel()
    near, far = visit_table("treat + age", panel), visit_table("treat + I(age + 1e6)", panel)
    np.testing.assert_allclose(far, near, atol=1e-6)


def test_columns_of_time_alone_go_and_their_interactions_stay():
    fit = small.model("visit ~ treat*hday + s(time) + I(0*age + 0.1)").fit(small.panel())
    assert list(fit.nuisances["visit"].tidy().index) == ["treat", "treat:hday"]
    assert any("hday, s(time)[1]" in note and "baseline" in note for note in fit.notes)
    assert any("I((0 * age) + 0.1): constant" in note for note in fit.notes)


@pytest.mark.parametrize("formula", ["treat", "1", "region:treat"])
def test_a_nationwide_treatment_is_weighted_by_the_baseline_rate(formula):
    tables = small.tables(nationwide=True, regions=1)
    fit = small.model(f"visit ~ {formula}").fit(small.panel_of(*tables))
    weights = 1 / small.at_visits(*tables).groupby("time")["a"].transform("size")
    np.testing.assert_allclose(fit.nuisances["visit"].predictions, weights / weights.mean())
    assert any("part of the weights" in note for note in fit.notes)


def test_a_level_that_never_visits():
    visits, calendar, subjects = small.tables()
    visits = visits[visits["subject"] % 3 != 2]
    with_them = visit_table("treat + age + tier", small.panel_of(visits, calendar, subjects))
    without = visit_table(
        "treat + age + tier", small.panel_of(visits, calendar, subjects[subjects["tier"] != "silver"])
    )
    np.testing.assert_allclose(with_them.iloc[:3, :2], without.iloc[:, :2], atol=1e-6)


def test_a_learner_without_coefficients_says_so():
    fit = small.model(learners={"visit": 0.2}).fit(small.panel())
    with pytest.raises(mzic.SpecError, match="no table of coefficients"):
        fit.nuisances["visit"].tidy()


@pytest.mark.parametrize(
    ("formula", "folds", "apart"), [("treat*male + age", 5, 1e-5), ("treat*male + age*hday", 1, 0.1)]
)
def test_a_year_of_birth_does_not_upset_the_weights(formula, folds, apart):
    """Crossed with hday, the two sets of weights may differ by a mild function of time."""
    visits, calendar, subjects = small.tables()
    born = small.panel_of(visits, calendar, subjects.assign(age=1975 + 20 * subjects["age"]))
    plain, shifted = (small.model(f"visit ~ {formula}").fit(panel, folds=folds) for panel in (small.panel(), born))
    assert (abs(shifted.coef - plain.coef) < apart * plain.se).all()
    np.testing.assert_allclose(shifted.se, plain.se, rtol=apart)
