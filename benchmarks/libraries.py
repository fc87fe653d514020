"""What lifelines and pygam give as they come, beside mzic's defaults.

python -m benchmarks.libraries
"""

import numpy as np
import pandas as pd
from lifelines import CoxTimeVaryingFitter
from pygam import LinearGAM, l

import mzic


def ties(rate, subjects=20_000, periods=10):
    """The true log rate ratio is 0.5."""
    random = np.random.default_rng(0)
    subject, time = np.indices((subjects, periods)).reshape(2, -1)
    treat = random.integers(2, size=len(time))
    visit = random.random(len(time)) < rate * np.exp(0.5 * treat) / np.mean(np.exp([0, 0.5]))
    table = pd.DataFrame({"start": time, "stop": time + 1, "treat": treat, "visit": visit})
    theirs = CoxTimeVaryingFitter().fit(table, event_col="visit").params_["treat"]
    table = table.assign(subject=subject, spend=np.where(visit, random.exponential(size=len(time)), np.nan))
    panel = mzic.Panel.from_periods(table, subject="subject", time="start", outcomes=["spend"])
    fit = mzic.Model("treat ~ 1", "visit ~ treat", "effect ~ 1").fit(panel, estimator="weighting")
    ours = fit.nuisances["visit"].tidy().loc["treat"]
    print(f"{rate:.0%} visit a day, truth 0.5: lifelines {theirs:.3f}, mzic {ours.estimate:.3f} ({ours.std_error:.3f})")


def slopes(rows=2_000):
    """The true slope is 2, on a covariate in small units."""
    random = np.random.default_rng(0)
    x = random.normal(0, 0.005, rows)
    table = pd.DataFrame({"subject": range(rows), "x": x, "treat": random.integers(2, size=rows)})
    table["spend"] = 2 * x + random.normal(0, 0.005, rows)
    untreated = table[table["treat"] == 0]
    theirs = LinearGAM(l(0)).fit(untreated[["x"]], untreated["spend"]).coef_[0]
    panel = mzic.Panel.from_periods(table, subject="subject", outcomes=["spend"])
    fit = mzic.Model("outcome ~ x", "effect ~ 1", scale="difference").fit(panel, estimator="outcome")
    ours = fit.nuisances["outcome"].tidy().iloc[1]
    print(f"a linear term, truth 2: pygam {theirs:.3f}, mzic {ours.estimate:.3f} ({ours.std_error:.3f})")


if __name__ == "__main__":
    ties(0.05)
    ties(0.4)
    slopes()
