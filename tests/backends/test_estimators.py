"""Boosters, stacks and searches as they come, each beside a plain twin whose weights are passed by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mzic
from tests import small

sklearn = pytest.importorskip("sklearn")

from sklearn.calibration import CalibratedClassifierCV  # noqa: E402
from sklearn.compose import make_column_transformer  # noqa: E402
from sklearn.ensemble import StackingClassifier, StackingRegressor  # noqa: E402
from sklearn.linear_model import LogisticRegression, PoissonRegressor, RidgeClassifier  # noqa: E402
from sklearn.model_selection import GridSearchCV  # noqa: E402
from sklearn.neighbors import KNeighborsClassifier  # noqa: E402
from sklearn.pipeline import Pipeline, make_pipeline  # noqa: E402
from sklearn.preprocessing import FunctionTransformer, StandardScaler  # noqa: E402
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor  # noqa: E402

TERMS = "x + tier + I(x < 0) + I(x > 0)"


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(600) // 5, "day": np.arange(600) % 5, "x": random.normal(size=600)})
    rows = rows.assign(tier=random.choice(["a, b", "{c}", 'd: "e"'], 600), treat=random.integers(2, size=600))
    rows["y"] = np.where(random.random(600) < 0.7, random.gamma(2, np.exp(rows["x"] / 3)), np.nan)
    rows["w"] = np.exp(rows["treat"] * rows["x"]) + rows["y"].fillna(0)
    return mzic.Panel.from_periods(rows, subject="id", time="day", outcomes=["y"], weights="w")


class ByHand:
    """Hands an estimator bare arrays, and the weights under a given name."""

    def __init__(self, model, option="sample_weight", without=()):
        self.model, self.option, self.without = model, option, list(without)

    def fit(self, X, y, sample_weight):
        self.model.fit(X.drop(columns=self.without).to_numpy(), y, **{self.option: sample_weight})

    def predict(self, X):
        X = X.drop(columns=self.without).to_numpy()
        return self.model.predict_proba(X)[:, 1] if hasattr(self.model, "predict_proba") else self.model.predict(X)


def learned(panel, classifier, regressor):
    """The predictions of all three roles."""
    learners = {"treat": classifier, "visit": classifier, "outcome": regressor}
    model = mzic.Model(*(f"{role} ~ {TERMS}" for role in learners), "effect ~ 1", learners=learners)
    return np.concatenate([np.ravel(each.predictions) for each in model.fit(panel, folds=1).nuisances.values()])


def assert_alike(panel, given, twins, routing=False):
    before = pickle.dumps(given)
    with sklearn.config_context(enable_metadata_routing=routing):
        got = learned(panel, *given)
    np.testing.assert_allclose(got, learned(panel, *twins), rtol=1e-7)
    assert pickle.dumps(given) == before


def piped(model):
    return make_pipeline(FunctionTransformer(), model)


@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_boosters_take_any_names_and_the_weights(panel, library):
    module, options = pytest.importorskip(library), {"n_estimators": 4, "n_jobs": 1}
    if library == "lightgbm":
        pair = module.LGBMClassifier(**options), module.LGBMRegressor(**options)
    else:
        pair = module.XGBClassifier(**options), module.XGBRegressor(**options)
    assert_alike(panel, [pair[0], piped(pair[1])], [ByHand(pair[0], without=["tier[a, b]"]), ByHand(pair[1])])


def test_a_column_transformer_before_a_booster_picks_by_the_true_names(panel):
    booster = pytest.importorskip("lightgbm").LGBMRegressor(n_estimators=2)
    picking = make_pipeline(make_column_transformer(("passthrough", ["tier[{c}]"])), booster)
    fit = mzic.Model("treat ~ 1", "visit ~ 1", "outcome ~ x + tier", "effect ~ 1", learners={"outcome": picking})
    assert len(np.unique(fit.fit(panel, folds=1).nuisances["outcome"].predictions)) == 2


@pytest.mark.parametrize("routing", [False, True])
def test_a_stack_of_pipelines_has_no_methods_until_it_is_fitted(panel, routing):
    def stacks(wrap):
        yield StackingClassifier([("a", wrap(LogisticRegression()))], cv=2)
        yield StackingRegressor([("a", wrap(PoissonRegressor()))], wrap(PoissonRegressor()), cv=2)

    assert_alike(panel, list(stacks(piped)), map(ByHand, stacks(lambda model: model)), routing)


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_over_a_pipeline_is_weighted_like_one_over_its_last_step(panel, routing):
    trees = [kind(min_samples_leaf=60, random_state=1) for kind in (DecisionTreeClassifier, DecisionTreeRegressor)]
    given = [
        GridSearchCV(
            Pipeline([("same", "passthrough"), ("tree", tree)]), {"tree": [tree], "tree__max_depth": [1, 3]}, cv=2
        )
        for tree in trees
    ]
    assert_alike(panel, given, [ByHand(GridSearchCV(tree, {"max_depth": [1, 3]}, cv=2)) for tree in trees], routing)


def test_an_earlier_step_gets_weights_only_if_it_has_asked(panel):
    with sklearn.config_context(enable_metadata_routing=True):
        asking = make_pipeline(StandardScaler().set_fit_request(sample_weight=True), PoissonRegressor())
        twin = sklearn.clone(asking)
        twin[-1].set_fit_request(sample_weight=True)
        plain = make_pipeline(StandardScaler(), LogisticRegression(C=0.01))
        got, routed = learned(panel, plain, asking), learned(panel, plain, ByHand(twin))
    np.testing.assert_allclose(got, routed, rtol=1e-7)
    np.testing.assert_allclose(got, learned(panel, ByHand(plain, "logisticregression__sample_weight"), asking))


@pytest.mark.parametrize("wrap", [piped, CalibratedClassifierCV, lambda model: CalibratedClassifierCV(piped(model))])
def test_a_part_that_would_ignore_the_weights_is_refused(panel, wrap):
    with pytest.raises(mzic.SpecError, match=r"treat learner.*KNeighborsClassifier.fit\(\) takes no sample_weight"):
        learned(panel, wrap(KNeighborsClassifier()), PoissonRegressor())


def test_a_stack_without_probabilities_is_refused():
    stack = StackingClassifier([("a", LogisticRegression())], RidgeClassifier(), cv=2)
    with pytest.raises(mzic.SpecError, match="no probabilities"):
        small.model(learners={"treat": stack}).fit(small.panel())
