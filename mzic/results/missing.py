"""Gives each category that could not be fitted its rows, with nothing in them."""

from itertools import groupby

import pandas as pd

from mzic.results.estimates import Estimates


def with_every_category(table: pd.DataFrame, estimates: Estimates) -> pd.DataFrame:
    """For a table by term, or one whose last key is the category."""
    if not estimates.every_category:
        return table
    if table.index.name == "term":
        return table.reindex(every_term(estimates))
    keys = []
    for lead, group in groupby(table.index.to_frame().itertuples(index=False), lambda key: key[:-1]):
        names = [key[-1] for key in group]
        others = [name for name in names if name not in estimates.categories]
        keys += [(*lead, name) for name in [*estimates.every_category * (names != others), *others]]
    return table.reindex(pd.DataFrame(keys, columns=table.index.names).set_index(table.index.names).index)


def every_term(estimates: Estimates) -> pd.Index:
    """No term is shared then, so each category has those of the first."""
    if not estimates.every_category:
        return pd.Index(estimates.names, name="term")
    parts = (name.partition(f"cat[{estimates.categories[0]}]") for name in estimates.names)
    ends = [(before, after) for before, found, after in parts if found and after[:1] in ("", ":")]
    groups = [list(group) for _, group in groupby(ends, lambda each: each[0])]
    names = (f"{a}cat[{name}]{b}" for group in groups for name in estimates.every_category for a, b in group)
    return pd.Index(names, name="term")
