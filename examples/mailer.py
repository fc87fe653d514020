"""Does a place on the cover of the weekly mailer sell soft drinks, or only bring the purchase forward?

    pip install ".[examples]"
    python -m examples.mailer

docs/tutorial.md takes this study step by step, and complete_journey.py says where the data come from.

Weeks 2 to 9 of 2017 are history and weeks 10 to 52 are the study. The whole chain is treated in a week when the
mailer's front or back page shows products that made over 15% of the soft-drink sales in those first weeks.

The fit warns of little information: however many households there are, only 17 weeks were treated.
"""

from pathlib import Path

import pandas as pd

import mzic
from examples.complete_journey import CREDIT, read

SPEC = Path(__file__).with_name("mailer.mzic")
CATEGORIES = {
    "SOFT DRINKS": "soft drinks",
    "BAG SNACKS": "snacks",
    "BEERS/ALES": "beer",
    "BAKED BREAD/BUNS/ROLLS": "bread",
}
HISTORY, STUDY = range(2, 10), range(10, 53)
COVER = ["D", "F"]  # The data's codes for a feature on the front page and on the back.


def purchases() -> pd.DataFrame:
    """Line items in the four categories."""
    products = read("products", ["product_id", "product_category"])
    products["category"] = products.pop("product_category").map(CATEGORIES)
    lines = read("transactions", ["household_id", "week", "product_id", "sales_value"]).merge(products.dropna())
    return lines[(lines["sales_value"] > 0) & lines["week"].isin([*HISTORY, *STUDY])]


def calendar(history: pd.DataFrame) -> pd.DataFrame:
    """For each week, the share of earlier soft-drink sales that the products on any store's cover had."""
    sales = history[history["category"] == "soft drinks"].groupby("product_id", as_index=False)["sales_value"].sum()
    on_the_cover = [("mailer_location", "in", COVER)]
    products = read("promotions", ["product_id", "week"], filters=on_the_cover, read_dictionary=["mailer_location"])
    shown = products.merge(sales).drop_duplicates().groupby("week")["sales_value"].sum()
    shares = shown.reindex(STUDY, fill_value=0) / sales["sales_value"].sum()
    return pd.DataFrame({"week": STUDY, "share_on_cover": shares.to_numpy()})


def panel() -> mzic.Panel:
    """The subjects are the households that bought in the weeks of history. `usual_spending` is their weekly mean."""
    lines = purchases()
    history = lines[lines["week"].isin(HISTORY)]
    weekly = history.groupby("household_id")["sales_value"].sum() / len(HISTORY)
    return mzic.Panel(
        lines[lines["household_id"].isin(weekly.index)].drop(columns="product_id"),
        calendar(history),
        weekly.reset_index(name="usual_spending"),
        subject="household_id",
        time="week",
        category="category",
        amount="sales_value",
        outcomes=list(CATEGORIES.values()),
    )


def main() -> None:
    print(mzic.Model.read(SPEC).fit(panel()).summary())
    print(f"\n{CREDIT}")


if __name__ == "__main__":
    main()
