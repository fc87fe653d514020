"""A rollout in three categories, from tables in memory to a printed result: regions|subjects did|visit|fepois."""

import sys

import numpy as np
import pandas as pd

from benchmarks.speed.clock import Clock

SIZES = {"regions": (10_000, 500, 365, 0.05), "subjects": (100_000, 1, 52, 0.1)}
"""Subjects, regions, periods and the chance of a visit."""
CATEGORIES = ["a", "b", "c"]


def tables(unit):
    """Two in three regions, or subjects, start at some time after the first quarter."""
    (count, regions, periods, rate), random = SIZES[unit], np.random.default_rng(0)
    units = regions if unit == "regions" else count
    starts = np.where(random.random(units) < 2 / 3, random.integers(periods // 4, periods, units), periods + 1)
    subjects = pd.DataFrame({"subject": np.arange(count), "region": np.arange(count) % regions})
    subjects["start"] = starts[np.arange(count) % units]
    who, when = np.nonzero(random.random((count, periods)) < rate)
    mean = np.exp(0.3 * random.normal(size=units)[who % units] + 0.2 * (when + 1 >= subjects["start"].to_numpy()[who]))
    amounts = {name: (random.random(len(who)) < 0.6) * random.gamma(2, mean) for name in CATEGORIES}
    cells = pd.MultiIndex.from_product([range(regions), range(1, periods + 1)], names=["region", "time"])
    calendar = cells.to_frame(index=False)
    if unit == "regions":
        calendar["start"], subjects = starts.repeat(periods), subjects.drop(columns="start")
    return pd.DataFrame({"subject": who, "time": when + 1, **amounts}), calendar, subjects


def with_mzic(unit, how, visits, calendar, subjects):
    import mzic

    outcome = "outcome ~ s(time)" + " + region" * (unit == "regions")
    formulas = [] if how == "did" else ["treat ~ time", "visit ~ treat", outcome]
    model = mzic.Model("treat = time >= start", "effect ~ cat", *formulas)
    panel = mzic.Panel(visits, calendar, subjects, outcomes=CATEGORIES)
    print(model.fit(panel, estimator="did" if how == "did" else "dr").summary())


def with_fepois(unit, visits, calendar, subjects):
    import pyfixest

    dense, key = subjects.merge(calendar).merge(visits, how="left").fillna(0), unit.removesuffix("s")
    dense["treat"] = 1 * (dense["time"] >= dense["start"])
    for name in CATEGORIES:
        print(pyfixest.fepois(f"{name} ~ treat | {key} + time", dense, vcov={"CRV1": key}, lean=True).tidy())


def main(unit, how):
    clock, given = Clock("tables"), tables(unit)
    clock.stage("fit")
    with_fepois(unit, *given) if how == "fepois" else with_mzic(unit, how, *given)
    clock.stage("end")


main(*sys.argv[1:])
