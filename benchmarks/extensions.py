"""Bias and coverage of each estimate that goes past the paper, with the default variance."""

from functools import partial

import numpy as np
import pandas as pd

import mzic
from benchmarks.targets import Target, main
from benchmarks.worlds import Shop, paper_margins, shop_per_period

STRENGTH = 0.25


def margins(fit):
    return fit.margins().tidy()


def per_period(fit):
    table = fit.per_period().effects(at={"risk": 0, "member": 0}).drop("per visit", level="part")
    return np.log(table[["ratio", "conf_low", "conf_high"]]).join(table["std_error"])


def undone(fit):
    return fit.sensitivity([STRENGTH]).at(STRENGTH).tidy()


ESTIMATES = {
    "binary, difference": (Shop(scale="difference"), None),
    "dose, ratio": (Shop(treatment="dose"), None),
    "dose, difference": (Shop(treatment="dose", scale="difference"), None),
    "levels, ratio": (Shop(treatment="levels"), None),
    "levels, difference": (Shop(treatment="levels", scale="difference"), None),
    "sampling weights": (Shop(subjects=500, regions=None, periods=30, sampled=True), None),
    "margins, P1": (partial(paper_margins, "P1"), margins),
    "margins, P2": (partial(paper_margins, "P2"), margins),
    "per period, and its visits part": (shop_per_period, per_period),
    "sensitivity at the planted strength": (Shop(hidden=STRENGTH), undone),
}


def measure(replicates, workers, estimates=ESTIMATES):
    tables = {
        name: mzic.monte_carlo(world, replicates=replicates, statistic=statistic, workers=workers).table
        for name, (world, statistic) in estimates.items()
    }
    table = pd.concat(tables, names=["estimate"]).droplevel(["model", "estimator", "vcov"])
    return table.assign(**100 * table[["coverage", "coverage_mcse"]])


def summarise(table):
    table = table.assign(bias=100 * table["bias"].abs(), share=100 * table["bias"].abs() / table["ssd"])
    return table.groupby("estimate", sort=False).agg(
        terms=("coverage", "size"),
        largest_bias_x100=("bias", "max"),
        largest_bias_pct_of_ssd=("share", "max"),
        lowest=("coverage", "min"),
        mean=("coverage", "mean"),
        highest=("coverage", "max"),
    )


def targets(table):
    found = [Target("most failed replicates in any cell", table["failed"].max(), high=0)]
    for name, row in summarise(table).iterrows():
        found += [Target(f"{name}: {end} coverage, %", row[end], 93, 97) for end in ("lowest", "highest")]
    return found


if __name__ == "__main__":
    main(__doc__, measure, summarise, targets, replicates=2000)
