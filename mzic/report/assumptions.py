"""What must be true for a fit's figures to be effects."""

from mzic.errors import counted
from mzic.report.wording import facts, has_absences, rests_on_trends
from mzic.results.estimates import Estimates


def assumptions(estimates: Estimates) -> list[str]:
    settings = estimates.settings
    found = _of_trends(estimates) if rests_on_trends(estimates) else _of_history(estimates)
    apart = "that are far apart in time" if settings["vcov"] == "hac" else f"by {settings['cluster']}"
    shared = ", but for rows that share a period of outcome" * ("both treatment and outcome" in settings["variance"])
    found += [
        "No spillover. A subject's outcome does not depend on the treatment of other regions or subjects, and the "
        "treatment means the same everywhere.",
        f"Independent clusters. The intervals take clusters {apart} to be independent{shared}. They are made from "
        f"{facts(estimates)['Variance']}.",
    ]
    if settings.get("weights") == "given":
        found.append("The given weights are right, and known: the intervals do not allow for estimating them.")
    if estimates.view == "margins":
        found.append("The treatment may change whose outcome is above zero, so the amounts may be of other people.")
    if estimates.view == "per period":
        found.append("`visit ~` is right and causal: it holds every common cause of treatment and visits.")
    return found


def _of_trends(estimates: Estimates) -> list[str]:
    step = "by the same factor" if estimates.scale.logarithmic else "by the same amount"
    return [
        f"Parallel trends. Without the treatment, every unit's mean would have changed {step} from one period to the "
        "next, apart from the terms of `outcome ~`. The placebo tests this before the start; nothing can after it.",
        "That model of the untreated outcome is right. This estimator is not doubly robust: it has no propensity to "
        "fall back on.",
        "No anticipation, and no after-effects. The treatment changes nothing before it starts, or after it ends.",
        "The effect has the form of `effect ~`. It is that of all the treatment so far, against none.",
    ]


def _of_history(estimates: Estimates) -> list[str]:
    """For the estimators that adjust for what was known before the treatment."""
    weights = "`treat ~` and `visit ~` are both" if "visit" in estimates.learners else "`treat ~` is"
    models = {
        "dr": f"Either {weights} right, or `outcome ~` is{' at every delay' * bool(estimates.lags)}. One of the two is "
        "enough for the estimates, though the intervals are safest when both are.",
        "weighting": f"{weights} right. This estimator has no outcome model to fall back on.",
        "outcome": "`outcome ~` is right. This estimator has no propensity to fall back on.",
        "naive": "Nothing at all confounds the treatment, measured or not: this estimator adjusts for nothing.",
    }
    form = "The effect has the form of `effect ~`."
    form += " Each unit of dose has the same effect as the one before." * estimates.kind.continuous
    found = [
        "No hidden confounding. Whatever affects both the treatment and the outcome is among the variables in the "
        "spec. The data cannot confirm this."
    ]
    if has_absences(estimates) and not estimates.per_period:
        found.append(
            "No hidden selection into visits. Given the history and the treatment, whether a subject visits says "
            "nothing more about the outcome that they would have had."
        )
    found.append("Overlap. After any history in the study, the treatment could have been other than it was.")
    if estimates.lags:
        found += [
            f"{form} It is that of one period's treatment, with none in the periods that follow.",
            f"No effect lasts more than {counted(estimates.lags, 'period')}. The sum and the totals need this.",
            "Whether a subject stays in the study does not depend on the treatment, given their history.",
        ]
    else:
        found.append(
            f"{form} It is that of the current period's treatment, with earlier treatment left as it was. Neither it "
            "nor the totals hold any after-effects."
        )
    return [*found, models[estimates.settings["estimator"]]]
