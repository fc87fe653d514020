"""Did "castle doctrine" laws, which widen the right to use force in self-defence, change crime? A rollout.

Between 2000 and 2010, 21 of the 50 US states passed one, each at its own time, and none repealed it. Nothing like a
propensity can be learned from that, so the fit rests on parallel trends. It is not doubly robust.

The data are those of Cheng and Hoekstra (2013), Journal of Human Resources 48(3), from the FBI's Uniform Crime
Reports, as the causaldata package ships them (the `examples` extra). Crimes are per 100,000 people.
"""

import mzic

CRIMES = ["homicide", "robbery", "assault", "burglary"]


def panel() -> mzic.Panel:
    """Each state is a subject. Its weight is its population in units of 100,000, so that totals count crimes."""
    from causaldata import castle

    states = castle.load_pandas().data[["sid", "year", "post", "popwt", *CRIMES]].astype(float)
    states = states.assign(people=states["popwt"] / 100_000)
    return mzic.Panel.from_periods(states, subject="sid", time="year", outcomes=CRIMES, weights="people")


def main() -> None:
    model, states = mzic.Model("treat = post", "effect ~ cat"), panel()
    print(model.fit(states, estimator="did").summary())

    # Few states have had their law for long, so the fourth year and later ones share an effect.
    by_year = model.update("effect ~ cat*C(min(streak(treat), 3))").fit(states, estimator="did")
    print(f"\nPlacebos for the years before the law\n{mzic.table(by_year.placebo().iloc[-5:, :4])}")
    by_year.plot("event").savefig("castle.png", dpi=150)
    print("\nWrote the event study to castle.png.")


if __name__ == "__main__":
    main()
