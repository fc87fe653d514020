"""What must be true for a fit's figures to be effects."""

from mzic.results.estimates import Estimates


def assumptions(estimates: Estimates) -> list[str]:
    settings, visits = estimates.settings, "visit" in estimates.learners
    weights = "`treat ~` and `visit ~` are both" if visits else "`treat ~` is"
    models = {
        "dr": f"Either {weights} right, or `outcome ~` is. One of the two is enough for the estimates, though the "
        "intervals are safest when both are.",
        "weighting": f"{weights} right. This estimator has no outcome model to fall back on.",
        "outcome": "`outcome ~` is right. This estimator has no propensity to fall back on.",
        "naive": "Nothing at all confounds the treatment, measured or not: this estimator adjusts for nothing.",
    }
    shape = " Each unit of dose has the same effect as the one before." * estimates.kind.continuous
    apart = "that are far apart in time" if settings["vcov"] == "hac" else f"by {settings['cluster']}"
    found = [
        "No hidden confounding. Whatever affects both the treatment and the outcome is among the variables in the "
        "spec. The data cannot confirm this.",
        "Overlap. After any history in the study, the treatment could have been other than it was.",
        "No spillover. A subject's outcome does not depend on the treatment of other regions or subjects, and the "
        "treatment means the same everywhere.",
        f"The effect has the form of `effect ~`.{shape} It is that of the current period's treatment, with earlier "
        "treatment left as it was: not the total effect of a long policy.",
        models[settings["estimator"]],
        f"Independent clusters. The intervals take clusters {apart} to be independent.",
    ]
    if estimates.counts["visits"] < estimates.counts["subject-periods"]:
        found.insert(
            1,
            "No hidden selection into visits. Given the history and the treatment, whether a subject visits says "
            "nothing more about the outcome that they would have had.",
        )
    if settings.get("weights") == "given":
        found.append("The given weights are right, and known: the intervals do not allow for estimating them.")
    if estimates.view == "margins":
        found.append("The treatment may change whose outcome is above zero, so the amounts may be of other people.")
    if estimates.view == "per period":
        found.append("`visit ~` is right and causal: it holds every common cause of treatment and visits.")
    return found
