"""Rerun the four simulation tables of Hong, Lu, Yang and Ghosh (2025), and compare every cell with theirs."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import mzic
from benchmarks.targets import Target, main
from mzic.simulate.paper_world import RIGHT, WRONG

STUDY = ["setting", "subjects", "periods"]
ROLES = ["treat", "visit", "outcome"]
KEYS = [*STUDY, *ROLES, "estimator", "term"]
PUBLISHED_REPLICATES = 1000
PLAIN_FAILURE = 10
"""A published bias, times 100, from which a singly robust estimator is taken to fail."""


def published():
    table = pd.read_csv(Path(__file__).with_suffix(".csv"), comment="#", index_col=KEYS)
    return table.set_axis(["paper_bias", "paper_ssd", "paper_std_error", "paper_coverage"], axis=1)


def measure(replicates, workers, studies=None):
    """One row per published cell, with every figure times 100 as in the paper."""
    paper, base = published(), mzic.simulate.paper().model
    formulas = {"right": RIGHT, "wrong": WRONG}
    models = {
        " ".join(states): base.update(*(formulas[state][role] for state, role in zip(states, ROLES, strict=True)))
        for states in product(formulas, repeat=len(ROLES))
    }
    parts = []
    for seed, study in enumerate(studies or paper.index.droplevel(KEYS[len(STUDY) :]).unique()):
        table = mzic.monte_carlo(
            partial(mzic.simulate.paper, *study),
            models,
            replicates=replicates,
            estimators=["weighting", "outcome", "dr"],
            vcov=["sandwich", "jackknife"],
            seed=seed,
            workers=workers,
        ).table
        sandwich, jackknife = (table.xs(name, level="vcov") for name in ("sandwich", "jackknife"))
        part = 100 * sandwich[["bias", "bias_mcse", "ssd", "std_error", "coverage", "width"]]
        part = part.join(100 * jackknife[["std_error", "coverage", "width"]].add_prefix("jackknife_"))
        part["failed"] = np.maximum(sandwich["failed"], jackknife["failed"])
        cells = [(*study, *model.split(), estimator, term) for model, estimator, term in part.index]
        parts.append(part.set_axis(pd.MultiIndex.from_tuples(cells, names=KEYS)))
    table = pd.concat(parts).join(paper)
    treat, visit, outcome, estimator = (table.index.get_level_values(name) for name in (*ROLES, "estimator"))
    weights, baseline = (treat == "right") & (visit == "right"), outcome == "right"
    table["valid"] = (weights & (estimator != "outcome")) | (baseline & (estimator != "weighting"))
    return table


def summarise(table):
    valid = table.query("valid and estimator == 'dr'")
    coverage = valid[["paper_coverage", "coverage", "jackknife_coverage"]]
    coverage = coverage.set_axis(["paper", "sandwich", "jackknife"], axis=1).add_suffix(" coverage")
    by_study = coverage.groupby(STUDY).agg(["mean", "min"])
    by_study.loc["all", "", ""] = coverage.agg(["mean", "min"]).unstack()
    return by_study


def targets(table):
    valid, single = table.query("valid and estimator == 'dr'"), table.query("estimator != 'dr'")
    noise = np.hypot(valid["bias_mcse"], valid["paper_ssd"] / np.sqrt(PUBLISHED_REPLICATES))
    excess = (valid["bias"].abs() - valid["paper_bias"].abs()) / noise
    spread, coverage = 100 * valid["ssd"] / valid["paper_ssd"], valid["jackknife_coverage"]
    fails = single["paper_bias"].abs() >= PLAIN_FAILURE
    size = (100 * single["bias"] / single["paper_bias"])[fails]
    widening = 100 * (valid["jackknife_width"] / valid["width"] - 1)
    dr, singly = f"dr, {len(valid)} valid cells", f"singly robust, {fails.sum()} cells where the paper's fail"
    return [
        Target("most failed replicates in any cell", table["failed"].max(), high=0),
        Target(f"{dr}: highest SSD, % of the paper's", spread.max(), high=115),
        Target(f"{dr}: largest excess over the paper's bias, in Monte Carlo errors", excess.max(), high=4),
        Target(f"{singly}: lowest bias, % of the paper's", size.min(), 75, 125),
        Target(f"{singly}: highest bias, % of the paper's", size.max(), 75, 125),
        Target(
            f"singly robust, the other {(~fails).sum()} cells: largest bias x 100",
            single["bias"][~fails].abs().max(),
            high=PLAIN_FAILURE,
        ),
        Target(f"{dr}, jackknife: mean coverage, %", coverage.mean(), 94.5, 96),
        Target(f"{dr}, jackknife: cells under 92.5%", (coverage.round(6) < 92.5).sum(), high=2),
        Target(f"{dr}, jackknife: lowest coverage, %", coverage.min(), low=91.5),
        Target(f"{dr}, jackknife: mean width over the sandwich's, %", widening.mean(), high=8),
    ]


if __name__ == "__main__":
    main(__doc__, measure, summarise, targets, PUBLISHED_REPLICATES)
