"""pygam and lifelines, each of which is silently wrong as it comes."""

import sys

import numpy as np
import pytest

import mzic
from mzic.backends.regression import Regression
from tests import small

PYGAM = {"treat": "pygam", "outcome": "pygam"}


@pytest.mark.parametrize("scale", ["ratio", "difference"])
def test_pygam_matches_the_default_without_smooths(scale):
    """In any units, with a factor and an aliased column: pygam would shrink slopes and bin the factor."""
    pytest.importorskip("pygam")
    visits, calendar, subjects = small.tables()
    panel = small.panel_of(visits.assign(a=visits["a"] * 1e4), calendar.assign(heat=calendar["heat"] / 1e3), subjects)
    changes = "treat ~ region + heat + I(2*heat)", "outcome ~ region + heat*male + age", "effect ~ cat*male"
    ours, theirs = (small.model(*changes, learners=each, scale=scale).fit(panel) for each in (None, PYGAM))
    np.testing.assert_allclose(theirs.coef, ours.coef, atol=1e-4, rtol=1e-6)
    np.testing.assert_allclose(theirs.se, ours.se, atol=1e-4, rtol=1e-6)


@pytest.mark.parametrize("term", ["s(age)", "te(age, heat, k=4)", "s(age, by=tier)", "s(age) + s(male)"])
def test_pygam_searches_for_smoothness_in_any_units(term):
    pytest.importorskip("pygam")
    visits, calendar, subjects = small.tables()
    rows = small.at_visits(visits, calendar, subjects)
    curve = np.exp(np.sin(3 * rows["age"]))
    amounts = np.random.default_rng(0).gamma(10, curve / 10)
    panel = small.panel_of(rows[["subject", "time"]].assign(a=amounts, b=amounts * 1e5), calendar, subjects)
    predicted = small.model(f"outcome ~ {term}", learners=PYGAM).fit(panel).nuisances["outcome"].predictions
    assert np.abs(np.log(predicted[:, 0] / curve)).mean() < 0.15
    np.testing.assert_allclose(predicted[:, 1], predicted[:, 0] * 1e5, rtol=1e-4)


def test_pygam_refuses_more_coefficients_than_rows():
    pytest.importorskip("pygam")
    with pytest.raises(mzic.EstimationError, match=r"treat learner pygam.*too few"):
        small.model("treat ~ te(heat, time, k=20)", learners=PYGAM).fit(small.panel())


@pytest.mark.parametrize("rate", [0.05, 0.4])
def test_lifelines_gives_breslows_estimate(rate):
    pytest.importorskip("lifelines")
    panel, formula = small.panel(rate=rate), "visit ~ age + treat*(male + hday)"
    ours, theirs = (small.model(formula, learners={"visit": each}).fit(panel) for each in ("cox", "lifelines"))
    np.testing.assert_allclose(theirs.nuisances["visit"].tidy(), ours.nuisances["visit"].tidy(), atol=1e-5, rtol=1e-5)
    np.testing.assert_allclose(theirs.tidy(), ours.tidy(), atol=1e-5)
    assert any("hday" in note and "baseline" in note for note in theirs.notes)


@pytest.mark.parametrize(
    ("learners", "module", "extra"),
    [
        ({"treat": "pygam"}, "pygam", "pygam"),
        ({"visit": "lifelines"}, "lifelines", "lifelines"),
        ({"outcome": "boosting"}, "sklearn.ensemble", "sklearn"),
    ],
)
def test_a_missing_extra_gives_the_install_command(learners, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mzic.SpecError, match=rf'pip install "mzic\[{extra}\]"'):
        small.model(learners=learners).fit(small.panel())


def test_a_library_object_is_refused_for_its_name():
    with pytest.raises(mzic.SpecError, match='Pass the name "pygam"'):
        small.model(learners={"treat": pytest.importorskip("pygam").LogisticGAM()})


def test_pygam_gives_the_same_errors_when_a_tensor_makes_its_system_singular(monkeypatch):
    """This one is singular up to rounding, and whether a pivot is then exactly 0 depends on the machine."""
    pygam = pytest.importorskip("pygam")
    model, panel = small.model("treat ~ te(heat, hday, k=4)", learners=PYGAM), small.panel()
    usual = model.fit(panel)

    def singular(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(Regression, "_moves", singular)
    np.testing.assert_allclose(model.fit(panel).se, usual.se, rtol=1e-6)
    monkeypatch.setattr(pygam.GAM, "fit", singular)
    with pytest.raises(mzic.EstimationError, match="treat learner pygam: no smoothness gave a finite fit"):
        model.fit(panel)
