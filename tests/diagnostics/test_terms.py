"""Terms and names that do not do what their writer meant."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mzic
from tests import small
from tests.diagnostics.said import said


def records(**columns):
    """200 patients over 12 months, from 2011 on. The year of birth bends both treatment and cost."""
    random = np.random.default_rng(4)
    who, when = np.indices((200, 12)).reshape(2, -1)
    table = pd.DataFrame({"id": who, "month": when + 2011, "born": random.integers(1985, 2000, 200)[who]})
    table = table.assign(x=random.normal(size=2400), ward=who % 3, c=table["born"] - 1992)
    bend = (table["c"] / 7) ** 3
    table["treat"] = 1 * (random.random(2400) < expit(bend))
    cost = random.gamma(2, np.exp(bend + (0.3 + 0.2 * bend) * table["treat"]))
    return table.assign(cost=np.where(random.random(2400) < 0.6 * np.exp(0.3 * bend), cost, np.nan)).assign(**columns)


def fit(table, terms="x", *changes, time="month", learners=None, **options):
    model = mzic.Model(f"treat ~ {terms}", "visit ~ treat", f"outcome ~ {terms}", "effect ~ 1", learners=learners)
    panel = mzic.Panel.from_periods(table, subject="id", time=time, outcomes="cost")
    return model.update(*changes).fit(panel, **options)


def warned(start, *arguments, **options):
    return [each for each in said(lambda: fit(*arguments, **options))[1] if each.startswith(start)]


def powers(name, degree=3):
    return " + ".join([name, *(f"I({name}^{power})" for power in range(2, degree + 1))])


@pytest.mark.parametrize(
    "form", ["{}", "C(ward)*({})", "C(ward) + C(ward):({})", "s(x) + {}"], ids=["plain", "crossed", "nested", "smooth"]
)
@pytest.mark.parametrize("degree", [3, 4])
def test_raw_powers_of_a_year_fit_as_centred_ones_do(form, degree):
    raw, centred = (
        fit(records(), form.format(powers(name, degree)), f"visit ~ treat*({powers(name)})") for name in ("born", "c")
    )
    np.testing.assert_allclose(raw.tidy(), centred.tidy(), atol=1e-5 if degree == 4 else 1e-7)
    assert not [note for note in raw.notes if "Left out" in note]


def test_powers_that_are_columns_of_their_own():
    table = records(square=lambda t: t.born**2, cube=lambda t: t.born**3)
    np.testing.assert_allclose(fit(table, "born + square + cube").tidy(), fit(table, powers("c")).tidy(), atol=1e-7)


def test_raw_powers_in_the_effect_keep_their_own_coefficients(tmp_path):
    raw, centred = (
        fit(records(), powers(name), f"effect ~ {powers(name)}", f"visit ~ treat*({powers(name)})")
        for name in ("born", "c")
    )
    # The cubic in born - 1992, multiplied out.
    expand = np.array(
        [[1, -1992, 1992**2, -(1992**3)], [0, 1, -2 * 1992, 3 * 1992**2], [0, 0, 1, -3 * 1992], [0, 0, 0, 1]]
    )
    np.testing.assert_allclose(raw.coef, expand @ centred.coef, rtol=1e-5)
    np.testing.assert_allclose(raw.vcov, expand @ centred.vcov.to_numpy() @ expand.T, rtol=1e-5)
    for role in ("treat", "visit"):
        ours, theirs = (each.nuisances[role].tidy()["estimate"].to_numpy()[-3:] for each in (raw, centred))
        np.testing.assert_allclose(ours, expand[1:, 1:] @ theirs, rtol=1e-5)
    raw.save(tmp_path / "fit.json")
    for each in (raw, mzic.load(tmp_path / "fit.json")):
        np.testing.assert_allclose(each.effects(at={"born": 1995}), centred.effects(at={"c": 3}), atol=1e-6)
        np.testing.assert_allclose(each.coef, raw.coef)
    joint = raw.test("born", "I(born^2)", "I(born^3)"), centred.test("c", "I(c^2)", "I(c^3)")
    assert joint[0]["statistic"] == pytest.approx(joint[1]["statistic"], rel=1e-5)
    np.testing.assert_allclose(raw.per_period().effects(), centred.per_period().effects(), atol=1e-6)


def test_a_true_alias_far_from_zero_is_only_noted():
    result, found = said(lambda: fit(records(), f"{powers('c')} + born + I(born + 1)"))
    assert [note for note in result.notes if "Left out born, I(born + 1)" in note]
    assert found == []


@pytest.mark.parametrize("level", [0, 2], ids=["reference", "last"])
@pytest.mark.parametrize("learner", ["gam", "boosting", "pygam"])
def test_a_level_that_is_never_untreated_is_named(level, learner):
    pytest.importorskip({"gam": "numpy", "boosting": "sklearn", "pygam": "pygam"}[learner])
    table = records(treat=lambda t: t.treat | (t.ward == level))
    (warning,) = warned("Term not learned", table, "x", "outcome ~ C(ward)", learners={"outcome": learner})
    assert f"C(ward)[{level}] never seen untreated" in warning.replace(" is ", " ")
    assert "Add `C(ward)` to `treat ~`" in warning


def test_such_a_level_is_harmless_where_the_propensity_sets_it_aside():
    table = records(treat=lambda t: t.treat | (t.ward == 0))
    result, found = said(lambda: fit(table, "C(ward)"))
    assert not [each for each in found if each.startswith("Term not learned")]
    assert result.coef.item() == pytest.approx(fit(table[table.ward > 0], "C(ward)").coef.item(), abs=1e-6)


@pytest.mark.parametrize("term", ["dosage", "s(dosage)"])
def test_a_number_that_never_varies_among_the_untreated(term):
    table = records(dosage=lambda t: t.treat * t.x)
    (warning,) = warned("Term not learned", table, "x", f"outcome ~ x + {term}")
    assert f"Remove `{term}` from `outcome ~`" in warning


def test_levels_that_no_training_fold_has():
    found = warned("Term not learned", records(), "C(ward)", "visit ~ treat*C(ward)", folds=3, cluster="ward")
    assert [each.split("`")[1] for each in found] == ["treat ~", "visit ~", "outcome ~"]
    assert all("in no fold but its own" in each and "folds=1" in each for each in found)
    assert warned("Term not learned", records(), "C(ward)", folds=3) == []


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("I(born > 2500)", "`born > 2500` is never true"),
        ("I(born < 2500)", "`born < 2500` is always true"),
        ("I(ward == 1 or ward == 7)", "`ward == 7` is never true"),
        ("last(cost > 1e9, default=0)", "`cost > 1000000000` is never true"),
        ("I(gap(default=1) > 50)", "is never true"),
        ("last(cost, where=cost > 0, default=0)", None),
        ("I(born > 1900 and x > 0)", None),
    ],
)
def test_a_comparison_that_goes_only_one_way(terms, expected):
    found = warned("Dead comparison", records(), terms)
    assert [expected in each for each in found] == ([True] if expected else [])


@pytest.mark.parametrize("date", ["2022-11-15", "2022/3/1", "15/11/2022", "3/1/20"])
def test_a_date_without_quotes_is_refused(date):
    with pytest.raises(mzic.SpecError, match="looks like a date"):
        fit(records(), f"I(time >= {date})")
    assert mzic.Model(f"outcome ~ I(time >= {date})")


def test_a_word_that_hides_a_column():
    table = records().rename(columns={"x": "time"}).assign(total=1.5)
    assert "write `time` in backticks" in warned("Misread", table, "time")[0]
    assert "write `total` in backticks" in warned("Misread", table, "last(total, default=0)")[0]
    assert warned("Misread", table, "`time`") == []
    np.testing.assert_allclose(fit(table, "`time`").tidy(), fit(records(), "x").tidy())


def test_codes_that_run_together_are_warned_of_once_they_are_used():
    table = records(aisle=lambda t: np.array(["4.1", "4.10", "4.2"])[t.ward])
    assert "more than one way" in warned("Column 'aisle'", table, "C(aisle)")[0]
    assert warned("Column", table, "x") == []


def test_time_where_its_own_values_may_be_meant():
    table = records().rename(columns={"month": "time"})
    for terms, changes in (("I(time > 5)", ()), ("x", ("effect ~ time",)), ("late", ("late = log(time)",))):
        assert "2011 to 2022" in warned("Misread", table, terms, *changes, time="time")[0]
    assert warned("Misread", table, "time + s(time) + I(`time` > 2015)", time="time") == []
    assert warned("Misread", table.assign(time=table.time - 2010), "I(time > 5)", time="time") == []
    result = fit(table, "x", "effect ~ x", time="time")
    assert "2011 to 2022" in said(lambda: result.effects(by="time"))[1][0]


def test_a_declared_order_of_numbers_sets_the_reference():
    table = records(tier=lambda t: pd.Categorical(t.ward, [2, 0, 1], ordered=True))
    assert list(fit(table, "x", "effect ~ C(tier)").coef.index) == ["Intercept", "C(tier)[0]", "C(tier)[1]"]
    arms = records(treat=lambda t: pd.Categorical(t.treat * (1 + t.id % 2), [2, 1, 0]))
    assert list(fit(arms, "x", "treat = levels(treat)").coef.index) == ["treat[1]:Intercept", "treat[0]:Intercept"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"treat": lambda t: t.treat * (t.ward > 0)}, "no visit is treated"),
        ({"cost": lambda t: t.cost * ((t.ward > 0) | (t.treat == 0))}, "no visit that is treated has a positive"),
    ],
)
def test_the_reference_level_takes_its_own_blame(change, cause):
    with pytest.raises(mzic.EstimationError, match=rf"for C\(ward\)\[0\]: there, {cause}"):
        fit(records(**change), "x", "effect ~ C(ward)")


@pytest.mark.parametrize(("arms", "advised"), [(("placebo", "drug"), ["drug"]), (("a", "b"), ["a", "b"])])
def test_the_control_arm_is_not_offered_as_the_treatment(arms, advised):
    with pytest.raises(mzic.DataError) as error:
        fit(records(treat=lambda t: np.array(arms)[t.treat]))
    assert [arm for arm in arms if f'treat == "{arm}"' in str(error.value)] == advised


def test_options_and_views_at_their_edges():
    model, panel = small.model(), small.panel()
    assert model.fit(panel, folds=np.int64(2), seed=np.int32(1)).coef.equals(model.fit(panel, folds=2, seed=1).coef)
    result = model.fit(panel)
    with pytest.raises(mzic.SpecError, match="confounding has no split"):
        result.sensitivity().at(0.3).margins()
    with pytest.raises(mzic.SpecError, match="male is in both at= and by="):
        result.effects(at={"male": 1}, by="male")
