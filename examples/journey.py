"""Do heavy in-store displays change what shoppers spend? A study of a grocery chain's till receipts.

    pip install ".[examples]"
    python -m examples.journey

complete_journey.py says where the data come from.

Weeks 2 to 9 of 2017 are history and weeks 10 to 51 are the study. A store is treated in a week when it
has more products on display than its median over the eight weeks before. Every ratio comes out near 1.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import mzic
from examples.complete_journey import CREDIT, read

SPEC = Path(__file__).with_name("journey.mzic")
DEPARTMENTS = ["DELI", "DRUG GM", "GROCERY", "MEAT", "MEAT-PCKGD", "PRODUCE"]
HISTORY_WEEK, FIRST_WEEK, LAST_WEEK = 2, 10, 51
FIRST_DAY = "2017-02-27"  # The Monday of week 10.
FEWEST_TRIPS = 4


def displays() -> pd.DataFrame:
    """For each store and week, the treatment and the two weeks' trend that led up to it."""
    placed = read("promotions", ["store_id", "week", "display_location"], read_dictionary=["display_location"])
    placed["shown"] = placed["display_location"] != "0"
    counts = placed.groupby(["store_id", "week"])["shown"].sum()
    weeks_on_record = counts.groupby("store_id").transform("size")
    weeks = counts[weeks_on_record == placed["week"].nunique()].reset_index()
    weeks = weeks[weeks["week"].between(HISTORY_WEEK, LAST_WEEK)]

    # No product on display means that nothing was recorded, so a neighbouring week stands in.
    store = weeks["store_id"]
    shown = weeks["shown"].where(weeks["shown"] > 0).groupby(store).ffill().groupby(store).bfill()
    usual = shown.groupby(store).transform(lambda weekly: weekly.rolling(8, closed="left").median())
    trends = {f"trend{back}": np.log(shown.groupby(store).shift(back) / usual) for back in (1, 2)}
    return weeks[["store_id", "week"]].assign(treat=(shown > usual).astype(int), **trends)


def purchases() -> pd.DataFrame:
    """Line items in the six departments, dated by the shops' own clock."""
    lines = read(
        "transactions",
        ["household_id", "store_id", "product_id", "sales_value", "week", "transaction_timestamp"],
    )
    products = read("products", ["product_id", "department"])
    lines = lines.merge(products[products["department"].isin(DEPARTMENTS)], on="product_id")
    lines = lines[(lines["sales_value"] > 0) & lines["week"].between(HISTORY_WEEK, LAST_WEEK)]
    clock = pd.DatetimeIndex(lines["transaction_timestamp"], tz="UTC").tz_convert("America/New_York")
    return lines.assign(date=clock.tz_localize(None).floor("D"))


def home_stores(lines: pd.DataFrame) -> pd.DataFrame:
    """The store where each household shopped on most days before the study. Ties go to the lower number."""
    trips = lines.loc[lines["week"] < FIRST_WEEK, ["household_id", "store_id", "date"]].drop_duplicates()
    days = trips.groupby(["household_id", "store_id"]).size()
    favourites = days[days >= FEWEST_TRIPS].groupby("household_id").idxmax()
    return pd.DataFrame(favourites.tolist(), columns=["household_id", "store_id"])


def tables() -> dict[str, pd.DataFrame]:
    """The study's `visits` (line items at the home store), `calendar` and `subjects`."""
    weeks, lines = displays(), purchases()
    households = home_stores(lines)
    households = households[households["store_id"].isin(weeks["store_id"])].reset_index(drop=True)
    lines = lines.merge(households, on=["household_id", "store_id"])

    week = np.repeat(np.arange(FIRST_WEEK, LAST_WEEK + 1), 7)
    date = pd.date_range(FIRST_DAY, periods=len(week))
    days = pd.DataFrame({"date": date, "week": week, "weekday": date.day_name()})
    return {
        "visits": lines[["household_id", "date", "department", "sales_value"]],
        "calendar": days.merge(weeks[weeks["store_id"].isin(households["store_id"])], on="week"),
        "subjects": households,
    }


def panel() -> mzic.Panel:
    return mzic.Panel(
        **tables(),
        subject="household_id",
        time="date",
        region="store_id",
        category="department",
        amount="sales_value",
    )


def main() -> None:
    fit = mzic.Model.read(SPEC).fit(panel(), cluster="week")
    print(fit.summary())
    print(f"\n{CREDIT}")


if __name__ == "__main__":
    main()
