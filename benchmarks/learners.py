"""What flexible learners and cross-fitting buy, when the confounding is an interaction.

python -m benchmarks.learners [--replicates 500]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

import mzic

ADDITIVE = mzic.Model("""
    treat   ~ s(heat) + s(price)
    visit   ~ treat + age
    outcome ~ s(heat) + s(price) + age
    effect  ~ cat
""")
BOOSTED = ADDITIVE.update(learners={"treat": "boosting", "outcome": "boosting"})
TRUTH = pd.Series({"cat[a]": 0.3, "cat[b]": -0.2})


def world(seed, subjects=400, regions=20, periods=100):
    """heat x price raises both the chance of treatment and what is spent."""
    random = np.random.default_rng(seed)
    heat, price = random.uniform(-1, 1, (2, regions, periods))
    treat = random.random(heat.shape) < expit(0.5 * heat + 0.5 * price + 2.5 * heat * price)
    level = 1 + 0.3 * heat + 0.3 * price + heat * price
    region, age = np.arange(subjects) % regions, random.uniform(-1, 1, subjects)
    who, when = np.nonzero(random.random((subjects, periods)) < 0.15 * np.exp(0.3 * age[:, None] - 0.3 * treat[region]))
    cell = region[who], when
    visits = pd.DataFrame({"subject": who, "time": when})
    for name, effect in zip("ab", TRUTH, strict=True):
        mean = np.exp(level[cell] + 0.3 * age[who] + effect * treat[cell])
        visits[name] = (random.random(len(who)) < 0.5) * random.gamma(2, mean / 2)
    place, time = np.indices(heat.shape)
    calendar = {"region": place, "time": time, "treat": treat, "heat": heat, "price": price}
    tables = {
        "visits": visits,
        "calendar": pd.DataFrame({name: values.ravel() for name, values in calendar.items()}),
        "subjects": pd.DataFrame({"subject": np.arange(subjects), "region": region, "age": age}),
    }
    return mzic.simulate.World(tables, TRUTH, ADDITIVE)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--workers", type=int, default=-1)
    options = vars(parser.parse_args())
    runs = [
        mzic.monte_carlo(world, {"additive": ADDITIVE, "boosting, 5 folds": BOOSTED}, **options),
        mzic.monte_carlo(world, {"boosting, no folds": BOOSTED}, folds=1, **options),
    ]
    table = pd.concat([run.table for run in runs]).droplevel(["estimator", "vcov"])
    table["bias_removed"] = 1 - table["bias"].abs().div(table.loc["additive", "bias"].abs(), level="term")
    print(table[["bias", "bias_mcse", "bias_removed", "ssd", "std_error", "coverage", "failed"]].round(3).to_string())
    crossed = table.loc["boosting, 5 folds"]
    print(f"bias removed: {crossed['bias_removed'].min():.1%} (target 80%)")
    print(f"coverage: {crossed['coverage'].min():.1%} (target 92%)")


if __name__ == "__main__":
    main()
