"""How often `mzic.check`, by default, fails a sound model and passes a faulty one.

python -m benchmarks.check_error_rates [CASE ...] [--seeds 100] [--first 0] [--replicates 100]
"""

import argparse
import time
from pathlib import Path

import numpy as np

import mzic

EXAMPLES = Path(__file__).parent.parent / "examples"
SMALL = mzic.Model("treat ~ heat + price", "visit ~ treat*age", "outcome ~ heat + price + age", "effect ~ cat + age")
PER_PERIOD = SMALL.update('effect(per="period") ~ cat + age')
LAGS = SMALL.update("effect(lags=1) ~ cat + delay")
ROLLOUT = mzic.Model("outcome ~ heat", "effect ~ cat")


class Mean:
    """A learner that ignores its input."""

    def fit(self, features, response):
        self.mean = response.mean()

    def predict(self, features):
        return np.full(len(features), self.mean)


CASES = {
    "small": (SMALL, {}),
    "retail": (mzic.Model.read(EXAMPLES / "retail.mzic"), {}),
    "retail_linear": (mzic.Model.read(EXAMPLES / "retail_linear.mzic"), {}),
    "journey": (mzic.Model.read(EXAMPLES / "journey.mzic"), {"cluster": "week"}),
    "stabilize": (SMALL, {"stabilize": True}),
    "per_period": (PER_PERIOD, {}),
    "lags": (LAGS, {}),
    "did": (ROLLOUT, {"estimator": "did"}),
    "omits_confounder": (
        SMALL,
        {"truth": mzic.Model("treat ~ heat + price + rain", "outcome ~ heat + price + age + rain")},
    ),
    "omits_curve": (SMALL, {"truth": mzic.Model("treat ~ s(heat) + price", "outcome ~ s(heat) + price + age")}),
    **{f"blind_{role}": (SMALL.update(learners={role: Mean()}), {}) for role in ("treat", "visit", "outcome")},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--workers", type=int, default=-1)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    for case in arguments.cases:
        model, options = CASES[case]
        start = time.perf_counter()
        options = options | {"replicates": arguments.replicates, "workers": arguments.workers}
        reports = [mzic.check(model, seed=seed, **options) for seed in seeds]
        failed = {seed: report.reasons[0] for seed, report in zip(seeds, reports, strict=True) if not report.passed}
        coverage = np.mean([report.table["coverage"] for report in reports], axis=0)
        seconds = (time.perf_counter() - start) / len(seeds)
        print(f"{case}: failed {len(failed)} of {len(seeds)} seeds, {seconds:.1f} s each")
        print(
            "  coverage:",
            ", ".join(f"{row} {share:.1%}" for row, share in zip(reports[0].table.index, coverage, strict=True)),
        )
        print(f"  least bias in the last row: {min(abs(each.table['bias_in_sd'].iloc[-1]) for each in reports):.1f} sd")
        for seed, reason in list(failed.items())[:3]:
            print(f"  seed {seed}: {reason}", flush=True)


if __name__ == "__main__":
    main()
