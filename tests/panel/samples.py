"""A small study whose every number can be checked by eye, and a way to compare panels."""

import pandas as pd

from mzic import Panel

DAYS = [f"2020-03-{day}" for day in (11, 12, 13, 14)]
OUTCOMES = ["food", "fresh"]


def visits():
    return pd.DataFrame(
        {
            "subject": [10, 7, 7, 2, 7, 10, 2],
            "time": [DAYS[3], DAYS[0], DAYS[2], DAYS[1], DAYS[0], "2020-03-01", "2020-03-20"],
            "food": [1234.5, 1.0, 0.0, 2500.25, 2.0, 4.0, 9.0],
            "fresh": [0, 3, 1200, 0, 1, 5, 9],
        }
    )


def items():
    return visits().melt(["subject", "time"], var_name="category", value_name="amount").query("amount > 0")


def calendar():
    return pd.DataFrame(
        {
            "region": ["NA"] * 4 + ["Köln"] * 4,
            "time": DAYS * 2,
            "treat": [0, 1, 1, 0, 0, 0, 1, 1],
            "mobility": [-1.5, -60.25, -55.0, 3.0, 0.5, -2.0, -70.0, -1048.5],
            "sky": ["sun", "rain"] * 4,
        }
    )


def subjects():
    return pd.DataFrame({"subject": [7, 10, 2, 30], "region": ["NA", "Köln", "NA", "Köln"], "male": [1, 0, 0, 1]})


def tables():
    return {"visits": visits(), "calendar": calendar(), "subjects": subjects()}


def build(**changes):
    amounts = {} if "category" in changes else {"outcomes": OUTCOMES}
    return Panel(**(tables() | amounts | changes))


def listed(values):
    if isinstance(values, pd.Categorical):
        return list(values.categories), values.codes.tolist()
    assert values.dtype == float
    return [None if value != value else value for value in values.tolist()]


def contents(panel):
    """All that a fit can see of a panel, in a form that `==` compares exactly."""
    data = panel._data
    arrays = [
        "subjects",
        "regions",
        "periods",
        "home",
        "entry",
        "exit",
        "visitor",
        "visited",
        "outcomes",
        "listed",
    ]
    found = {name: (str(getattr(data, name).dtype), getattr(data, name).tolist()) for name in arrays}
    tables = {"calendar": data.calendar, "baseline": data.baseline}
    if data.records:
        tables["records"] = data.records.table
    for title, table in tables.items():
        found[title] = {name.lower(): listed(table.values(name)) for name in table.names}
    return found | {"categories": data.categories, "keys": data.keys}


def noted(panel, text):
    return any(text in note for note in panel.notes)
