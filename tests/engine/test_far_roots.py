"""Roots far from 0, where an outcome model that follows psi must not be led astray."""

import numpy as np
import pandas as pd

import mzic


def test_a_placebo_in_which_the_one_treated_region_all_but_stops_buying():
    random, (regions, periods) = np.random.default_rng(0), (30, 20)
    table = pd.MultiIndex.from_product([range(regions), range(periods)], names=["unit", "time"]).to_frame(index=False)
    table["treat"] = 1 * ((table["unit"] == 0) & (table["time"] >= 12))
    table["y1"] = random.gamma(400, 1 / 400, len(table)) * np.where(
        (table["unit"] == 0) & (table["time"] == 11), 0.01, 1
    )
    panel = mzic.Panel.from_periods(table, subject="unit", time="time", outcomes="y1")
    found = mzic.Model("effect ~ 1").fit(panel, estimator="did").placebo()
    np.testing.assert_allclose(found["ratio"][:4], [1, 1, 1, 0.01], rtol=0.2)
