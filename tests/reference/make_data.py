"""Write the small study that fit.R analyses: `python make_data.py && Rscript fit.R`, in this folder.

Its curves bend enough that a straight line is plainly wrong, and visits are frequent enough that
Breslow's rule for ties differs from Efron's.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

REGIONS, SUBJECTS, PERIODS = 8, 160, 70
CATEGORIES = ["bread", "fruit", "soap"]


def tables():
    rng = np.random.default_rng(0)
    heat = rng.uniform(-2, 2, (REGIONS, PERIODS)).round(2)
    season = (np.arange(PERIODS) / PERIODS).round(3)
    treat = rng.random(heat.shape) < expit(-0.4 + 1.2 * np.sin(2 * heat) + 0.8 * np.cos(6 * season))
    region, male = np.arange(SUBJECTS) % REGIONS, rng.integers(2, size=SUBJECTS)
    wealth = rng.normal(0, 0.5, SUBJECTS)

    rows = []
    for subject in range(SUBJECTS):
        basket = rng.lognormal(2 + wealth[subject], 0.5, 3).round(1)
        rows.append([subject, 0, *basket])
        for t in range(PERIODS):
            warm, treated, zeros = heat[region[subject], t], treat[region[subject], t], np.mean(basket == 0)
            if rng.random() < 0.2 * np.exp(0.2 * male[subject] + 0.4 * zeros + treated * (0.2 * warm - 0.3)):
                buys = rng.random(3) < expit(np.array([1.2, 0.4, -0.2]) + np.cos(2 * warm) - zeros)
                size = 2 + wealth[subject] + 0.5 * np.sin(2 * warm) + treated * np.array([0.3, -0.2, 0])
                basket = (buys * rng.lognormal(size, 0.5)).round(1)
                rows.append([subject, t + 1, *basket])

    names = np.array(list("abcdefgh"))
    calendar = {
        "region": np.repeat(names, PERIODS),
        "time": np.tile(np.arange(1, PERIODS + 1), REGIONS),
        "treat": treat.ravel().astype(int),
        "heat": heat.ravel(),
        "season": np.tile(season, REGIONS),
    }
    return {
        "visits": pd.DataFrame(rows, columns=["subject", "time", *CATEGORIES]),
        "calendar": pd.DataFrame(calendar),
        "subjects": pd.DataFrame({"subject": np.arange(SUBJECTS), "region": names[region], "male": male}),
    }


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)
