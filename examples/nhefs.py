"""Does quitting smoking add weight? A published g-estimate, as a difference with censoring weights.

The analysis is that of Hernan and Robins, Causal Inference: What If, chapter 14, who report 3.446 kg. The data
are from the NHANES I Epidemiologic Follow-up Study, as the causaldata package ships them (the `examples` extra).
"""

import mzic

HISTORY = """sex + race + C(education) + C(exercise) + C(active) + age + I(age^2) + wt71 + I(wt71^2)
    + smokeintensity + I(smokeintensity^2) + smokeyrs + I(smokeyrs^2)"""


def with_censoring_weights(people):
    """Those whose weight change is known, each standing for 1 / P(known) people."""
    import statsmodels.formula.api as smf

    known = people["wt82_71"].notna()
    formula = "known ~ qsmk + " + " ".join(HISTORY.replace("^", "**").split())
    chance = smf.logit(formula, people.assign(known=known * 1)).fit(disp=False).predict()
    return people.assign(weight=1 / chance)[known]


def fit():
    from causaldata import nhefs

    people = nhefs.load_pandas().data
    people = with_censoring_weights(people.select_dtypes(["number", "category"]).astype(float))
    panel = mzic.Panel.from_periods(people, subject="seqn", outcomes=["wt82_71"], weights="weight")
    model = mzic.Model("treat = qsmk", f"treat ~ {HISTORY}", "effect ~ 1", scale="difference")
    return model.fit(panel, estimator="weighting")


def main():
    print(fit().summary())


if __name__ == "__main__":
    main()
