"""Swap all three learners without touching a formula, and compare the fits. Needs the `all` extra."""

import mzic


def main():
    world = mzic.simulate.paper(subjects=150, periods=60)
    swapped = world.model.update(learners={"treat": "pygam", "visit": "lifelines", "outcome": "boosting"})
    fits = {"default": world.model.fit(world.panel), "swapped": swapped.fit(world.panel)}
    table = mzic.compare(fits)
    table.loc["estimate", "truth"] = world.truth.to_numpy()
    print(table.round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
