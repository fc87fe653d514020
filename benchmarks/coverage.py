"""Coverage of 95% intervals where real studies are harder than the paper's, with every variance that applies."""

from functools import partial

import pandas as pd
from attrs import frozen

import mzic
from benchmarks.targets import Target, main
from benchmarks.worlds import Shop

FLOOR = 93
VARIANCES = {
    "time": ["sandwich", "jackknife", "hac"],
    "week": ["sandwich", "jackknife", "hac"],
    "region": ["sandwich", "jackknife"],
    "subject": ["sandwich", "jackknife"],
}


@frozen
class Setting:
    """`advice` is the cluster and variance that the docs recommend here, and that the target is set for."""

    world: object
    clusters: tuple[str, ...] = ("time", "region")
    advice: tuple[str, str] = ("time", "jackknife")
    adjust: str | None = None


LAG = "treat ~ risk + lag(treat, default=0)"
SETTINGS = {
    "lasting shocks": Setting(Shop(shocks=0.3)),
    "sticky treatment, lag modelled": Setting(Shop(shocks=0.3, sticky=2, statements=(LAG,))),
    "sticky treatment, lag left out": Setting(Shop(shocks=0.3, sticky=2), advice=("region", "jackknife")),
    "weekly treatment": Setting(
        Shop(shocks=0.3, weekly=True, periods=140), ("time", "week", "region"), ("week", "jackknife")
    ),
    "lasting shocks to the effect": Setting(Shop(effect_shocks=0.3), advice=("region", "jackknife")),
    "40 periods": Setting(Shop(periods=40)),
    "one region, wrong outcome model": Setting(Shop(regions=1, statements=("outcome ~ 1",)), ("time",)),
    "treatment per subject": Setting(Shop(regions=None, periods=40), ("subject",), ("subject", "jackknife")),
    "effects that change over time (the paper's P1)": Setting(mzic.simulate.paper, ("time",)),
    "max-t, 40 periods": Setting(Shop(periods=40), ("time",), adjust="max-t"),
    "max-t, the paper's P1": Setting(mzic.simulate.paper, ("time",), adjust="max-t"),
}


def measure(replicates, workers, settings=SETTINGS):
    """Coverage in % by term. Under max-t there is one row, for all the terms at once."""
    parts = {}
    for name, setting in settings.items():
        for cluster in setting.clusters:
            result = mzic.monte_carlo(
                setting.world,
                replicates=replicates,
                vcov=VARIANCES[cluster],
                statistic=partial(mzic.Fit.tidy, adjust=setting.adjust),
                workers=workers,
                cluster=cluster,
            )
            table = result.table.droplevel(["model", "estimator"])
            if setting.adjust:
                together = result.estimates.groupby(["vcov", "seed"])["covered"].min().groupby("vcov")
                table = table.groupby("vcov", sort=False)[["width", "replicates", "failed"]].mean()
                table = table.assign(coverage=together.mean(), coverage_mcse=together.sem(), term="all")
                table = table.set_index("term", append=True)
            parts[name, cluster] = table.assign(**100 * table[["coverage", "coverage_mcse"]])
    return pd.concat(parts, names=["setting", "cluster"])


def summarise(table):
    groups = table.assign(width=100 * table["width"]).groupby(["setting", "cluster", "vcov"], sort=False)
    return groups.agg(mean=("coverage", "mean"), lowest=("coverage", "min"), width_x100=("width", "mean"))


def targets(table):
    lowest = summarise(table)["lowest"].to_dict()
    return [
        Target("most failed replicates in any cell", table["failed"].max(), high=0),
        *(
            Target(f"{name}, by {' with '.join(each.advice)}: lowest coverage, %", lowest[name, *each.advice], FLOOR)
            for name, each in SETTINGS.items()
        ),
    ]


if __name__ == "__main__":
    main(__doc__, measure, summarise, targets, replicates=1000)
