"""The visit and outcome models as an analyst would write them with pandas, lifelines and pygam: FOLDER.

It does less than mzic: no propensity, no search for smoothness, no effect and no variance.
"""

import sys
from pathlib import Path

from benchmarks.speed.clock import Clock


def main(folder):
    clock = Clock("import")
    import numpy as np
    import pandas as pd
    from lifelines import CoxTimeVaryingFitter
    from pygam import GAM, LogisticGAM, f, l, s

    clock.stage("read")
    visits, calendar = (pd.read_csv(folder / f"{name}.csv", parse_dates=["time"]) for name in ("visits", "calendar"))
    subjects, categories = pd.read_csv(folder / "subjects.csv"), (folder / "categories.txt").read_text().split()

    clock.stage("history")
    calendar = calendar.sort_values(["region", "time"]).assign(treat=lambda x: (x["mobility"] < -45) * 1.0)
    by_region = calendar.groupby("region")
    calendar["R7"] = sum(by_region["treat"].shift(k, fill_value=0) for k in range(1, 8)) / 7
    calendar["day"], calendar["place"] = by_region.cumcount() + 1, by_region.ngroup()
    visits = visits.sort_values("time")
    totals = visits[categories].sum(axis=1).groupby(visits["subject"])
    after = visits[["subject", "time"]].assign(
        E_short=(visits[categories] == 0).mean(axis=1), E_long=np.log1p(totals.cumsum() / (totals.cumcount() + 1))
    )
    days = subjects.merge(calendar).sort_values("time")
    days = pd.merge_asof(days, after, on="time", by="subject", allow_exact_matches=False).dropna()
    days = days.merge(visits, how="left").assign(visit=lambda x: x[categories[0]].notna())

    clock.stage("visit")
    columns = pd.get_dummies(days[["region", "R7", "male", "E_long", "E_short", "treat"]], drop_first=True, dtype=float)
    for name in ("hday", "D_lkdn", "hyper", "R7", "lkdn", "male", "E_long", "E_short"):
        columns[f"treat:{name}"] = days["treat"] * days[name]
    spells = columns.assign(subject=days["subject"], start=days["day"] - 1, stop=days["day"], visit=days["visit"])
    cox = CoxTimeVaryingFitter().fit(spells, id_col="subject", event_col="visit")
    seen = days[days["visit"]]
    weights = np.exp(-columns[days["visit"]] @ cox.params_)

    clock.stage("outcome")
    x = seen[["place", "lkdn", "hday", "male", "R7", "D_lkdn", "E_long", "E_short"]].to_numpy(float)
    untreated, means = (seen["treat"] == 0).to_numpy(), {}

    def terms():
        return (
            f(0) + l(1) + l(2) + l(3) + s(4, n_splines=5) + s(5, n_splines=10) + s(6, n_splines=10) + s(7, n_splines=5)
        )

    for name in categories:
        y = seen[name].to_numpy()
        chance = LogisticGAM(terms()).fit(x[untreated], y[untreated] > 0).predict_proba(x)
        bought = untreated & (y > 0)
        means[name] = chance * GAM(terms(), distribution="poisson", link="log").fit(x[bought], y[bought]).predict(x)
    print(pd.DataFrame(means).mean(), weights.mean())
    clock.stage("end")


main(Path(sys.argv[1]))
