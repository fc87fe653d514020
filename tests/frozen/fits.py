"""Varied, sound fits whose estimates and errors were frozen in `fits.csv` by the first release.

A new case is frozen by the release that can first fit it. The rows that are there are never made anew.
"""

import numpy as np
import pandas as pd

import mzic
from benchmarks.worlds import Shop
from tests import small


class Ridge:
    """A learner without scores, whose digits depend on no library's version."""

    def fit(self, X, y):
        columns = np.column_stack([np.ones(len(X)), X])
        self.slopes = np.linalg.solve(columns.T @ columns + np.eye(columns.shape[1]), columns.T @ y)

    def predict(self, X):
        return np.maximum(np.column_stack([np.ones(len(X)), X]) @ self.slopes, 0)


def shop(*changes, learners=None, scale="ratio", size=None, **options):
    return small.model(*changes, learners=learners, scale=scale).fit(small.panel(**size or {}), **options)


def recoded(treat, *changes, scale="ratio", **options):
    visits, calendar, subjects = small.tables(seed=3)
    noise = np.random.default_rng(0).normal(size=len(calendar))
    calendar = calendar.assign(amount=calendar["treat"] + noise / 4, arm=calendar["treat"] * (1 + (noise > 0)))
    return small.model(treat, *changes, scale=scale).fit(small.panel_of(visits, calendar, subjects), **options)


def simulated(world, *changes, **options):
    return world.model.update(*changes).fit(world.panel, **options)


def with_entry_and_exit():
    visits, calendar, subjects = small.tables(seed=5)
    subjects = subjects.assign(joined=1 + subjects["subject"] % 7, left=40 - subjects["subject"] % 11)
    visits = visits.merge(subjects).query("joined <= time <= left")[list(visits)]
    return small.model().fit(mzic.Panel(visits, calendar, subjects, outcomes=["a", "b"], entry="joined", exit="left"))


def one_period():
    random = np.random.default_rng(1)
    table = pd.DataFrame({"id": range(900), "x": random.normal(size=900), "year": random.integers(2010, 2025, 900)})
    table["treat"] = random.random(900) < 1 / (1 + np.exp(-table["x"]))
    table["y1"] = table["x"] + 0.5 * table["treat"] + random.normal(size=900)
    model = mzic.Model("treat ~ x + year", "outcome ~ x + I(x^2) + year", "effect ~ 1 + x", scale="difference")
    return model.fit(mzic.Panel.from_periods(table, subject="id", outcomes="y1"))


DOSE, LEVELS = "treat = dose(amount)", "treat = levels(arm)"
HISTORY = "visit ~ treat + age + log(gap(default=1))", "outcome ~ heat + age + log1p(last(y, default=0))"
WINDOWS = "visit ~ treat*male + past_count(window=5)", "outcome ~ heat + log1p(past_mean(total)) + lag(treat)"

FITS = {
    "default": shop,
    "sandwich": lambda: shop(vcov="sandwich"),
    "hac": lambda: shop(vcov="hac"),
    "by region": lambda: shop(cluster="region", size={"regions": 20}),
    "by week": lambda: shop(cluster="week"),
    "by subject": lambda: shop(cluster="subject"),
    "weighting": lambda: shop(estimator="weighting"),
    "outcome": lambda: shop(estimator="outcome"),
    "naive": lambda: shop(estimator="naive"),
    "difference": lambda: shop(scale="difference"),
    "smooths": lambda: shop("treat ~ s(heat) + hday", "outcome ~ te(heat, age) + hday + male"),
    "smooth by a factor": lambda: shop("outcome ~ heat + s(age, by=tier, k=5)"),
    "smooth effect": lambda: shop("effect ~ cat + s(age)"),
    "factors": lambda: shop("treat ~ region + heat", "outcome ~ region + heat + tier*male", "effect ~ cat*tier"),
    "harmless alias": lambda: shop("outcome ~ heat + hday + I(1 - hday) + age"),
    "history": lambda: shop(*HISTORY),
    "windows": lambda: shop(*WINDOWS),
    "nationwide": lambda: shop(size={"nationwide": True, "periods": 80}),
    "nationwide weighting": lambda: shop(size={"nationwide": True, "periods": 80}, estimator="weighting"),
    "absorbed terms": lambda: shop("visit ~ treat + hday*I(age + 1980)"),
    "folds": lambda: shop(folds=3, seed=2),
    "known propensity": lambda: shop(learners={"treat": mzic.Known("chance")}),
    "own learner": lambda: shop(learners={"outcome": Ridge()}),
    "margins": lambda: shop().margins(),
    "per period": lambda: shop().per_period(),
    "per period by region": lambda: shop(cluster="region", size={"regions": 20}).per_period(),
    "sensitivity": lambda: shop().sensitivity().at(0.1),
    "dose": lambda: recoded(DOSE),
    "dose, difference": lambda: recoded(DOSE, scale="difference"),
    "dose with folds": lambda: recoded(DOSE, "outcome ~ s(heat, k=5) + age + male", folds=2),
    "levels": lambda: recoded(LEVELS),
    "levels, margins": lambda: recoded(LEVELS).margins(),
    "levels, difference, hac": lambda: recoded(LEVELS, scale="difference", vcov="hac"),
    "entry and exit": with_entry_and_exit,
    "one period": one_period,
    "per subject": lambda: simulated(Shop(regions=None, periods=40)(0)),
    "per subject, by time": lambda: simulated(Shop(regions=None, periods=40)(1), cluster="time"),
    "sampling weights": lambda: simulated(Shop(subjects=500, regions=None, periods=30, sampled=True)(0)),
    "paper": lambda: simulated(mzic.simulate.paper()),
    "retail": lambda: simulated(mzic.simulate.retail(800, categories=3)),
}


def figures(name):
    fit = FITS[name]()
    effects = fit.effects()
    averages = effects.rename(columns={"log_ratio": "estimate", "difference": "estimate"})
    averages.index = [f"average {key}" for key in effects.index]
    table = pd.concat([fit.tidy(), averages])[["estimate", "std_error", "p_value"]]
    return table.rename_axis("term")
