"""The titles and sentences that say what a fit's figures count. Every page takes them from here."""

from mzic.engine.estimators import ESTIMATORS
from mzic.errors import counted
from mzic.results.effects import modifiers
from mzic.results.estimates import Estimates
from mzic.results.event_study import EVENT_TIME


def rests_on_trends(estimates: Estimates) -> bool:
    return ESTIMATORS[estimates.settings["estimator"]].trends


def is_event_study(estimates: Estimates) -> bool:
    return rests_on_trends(estimates) and EVENT_TIME in modifiers(estimates)


def title(estimates: Estimates) -> str:
    if estimates.view == "margins":
        return f"Effect of treatment{' per subject-period' * estimates.per_period} on buying at all, and on the amount"
    per_period = estimates.per_period or estimates.view == "per period"
    return f"Effect of treatment per {'subject-period' if per_period else 'visit'}"


def facts(estimates: Estimates) -> dict[str, str]:
    counts, settings = estimates.counts, estimates.settings
    data = {f"{noun}s": counted(counts[f"{noun}s"], noun) for noun in ("subject-period", "visit")}
    if not estimates.kind.continuous:
        data[estimates.rows] += f" ({counts[f'treated {estimates.rows}']:,} treated)"
    if estimates.per_period and not has_absences(estimates):
        del data["visits"]
    estimator = ESTIMATORS[settings["estimator"]].title
    if rests_on_trends(estimates):
        estimator += "; it rests on parallel trends"
    elif estimates.learners:
        estimator += f" ({', '.join(f'{role}: {name}' for role, name in estimates.learners.items())})"
    nouns = "subject", *["region"] * (counts["regions"] > 1), "period"
    return {
        "Study": ", ".join(counted(counts[f"{noun}s"], noun) for noun in nouns),
        "Data": ", ".join(data.values()),
        "Estimator": estimator + "; stabilised weights" * ("stabilize" in settings),
        "Variance": f"{counted(counts['clusters'], 'cluster')} by {settings['cluster']}; {settings['variance']}",
    }


def caveat(*fits: Estimates) -> str:
    """For a plot or a table of differences in differences, which is seen without the `facts`. Empty for other fits."""
    if not rests_on_trends(fits[0]):
        return ""
    variances = "; or ".join(dict.fromkeys(facts(each)["Variance"] for each in fits))
    return f"Difference in differences rests on parallel trends, and is not doubly robust. Intervals: {variances}."


def has_absences(estimates: Estimates) -> bool:
    """Whether some subject-periods have no visit."""
    return estimates.counts["visits"] < estimates.counts["subject-periods"]


def effects_heading(estimates: Estimates) -> str:
    return estimates.worded(estimates.kind.averaged)


def effects_meaning(estimates: Estimates) -> list[str]:
    """What the rows of a fit with lags are."""
    if not estimates.lags:
        return []
    summed = "multiplies the ratios" if estimates.scale.logarithmic else "adds them up"
    # A sum of differences is both.
    net = " It is not the net gain over the periods that a treatment touches." * estimates.scale.logarithmic
    return [
        "The delay is the number of periods from one period's treatment to the outcome. The sum over the delays "
        f"{summed}: it is the effect on a period of treatment in it and in {periods(estimates.lags)} before.{net}"
    ]


def event_heading(estimates: Estimates) -> str:
    return f"{estimates.scale.name.capitalize()}s by the number of periods since the start"


EVENT_MEANING = (
    "0 is the first treated period. Each row is the whole effect at that time, not a change from another row."
)


def impact_heading(estimates: Estimates) -> str:
    return f"Totals over {_touched(estimates)}"


def impact_meaning(estimates: Estimates) -> list[str]:
    """What the totals count, and what they leave out."""
    reference, kind = estimates.settings["reference"], estimates.kind.name
    instead = {"binary": "without the treatment", "levels": f"with treat = {reference}"}
    said = [f"Untreated is what they would have come to {instead.get(kind, f'at the reference dose, {reference}')}."]
    if has_absences(estimates):
        lost = 'Lost or gained visits are not counted: for those, write `effect(per="period")`.'
        said.append("Lost and gained visits are counted." if estimates.per_period else lost)
    if estimates.lags:
        said.append(f"After-effects are counted for {counted(estimates.lags, 'period')}, and no longer.")
    elif estimates.per_period and not rests_on_trends(estimates):
        said.append("After-effects on later periods are left out: for those, write `effect(lags=...)`.")
    if estimates.settings["estimator"] == "naive":
        said.append("Nothing was adjusted for, so the difference is only an association.")
    if estimates.settings.get("weights") == "given":
        said.append("Each row counts as often as its weight says.")
    apart = "A ratio of totals leans to the largest outcomes, so it can differ from the average ratio."
    return [" ".join(said), *[apart] * estimates.scale.logarithmic]


def placebo_heading(estimates: Estimates) -> str:
    before = "the start" if rests_on_trends(estimates) else "treatment"
    return f"Placebo {estimates.scale.name}s for the periods before {before}; the last row tests them together"


def sensitivity_subject(estimates: Estimates) -> str:
    """What a sensitivity analysis supposes."""
    return "a gap in trends" if rests_on_trends(estimates) else "hidden confounding"


def _touched(estimates: Estimates) -> str:
    rows, reference = estimates.rows, estimates.settings["reference"]
    which = {"binary": f"the treated {rows}", "levels": f"the {rows} with treat other than {reference}"}
    after = f", and {periods(estimates.lags)} after each" if estimates.lags else ""
    return which.get(estimates.kind.name, f"the {rows} with a dose other than {reference}") + after


def periods(count: int) -> str:
    return "the period" if count == 1 else f"the {count} periods"
