"""Variables made from labels or into them: the parts of a date, bands of a number, and labels with gaps filled."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from itertools import pairwise
from typing import Any

from mzic.formula.syntax import number_label
from mzic.formula.variables import Constant, Operation, Recoded, Variable, inherited, kind_of

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

_STAMP = re.compile(r"(\d{4}-\d\d-\d\d)([ T]\d\d:\d\d.*)?")
_PARTS: dict[str, tuple[Callable[[date], int], dict[str, Any]]] = {
    "day": (date.toordinal, {}),
    "weekday": (date.weekday, {"categorical": True, "labels": WEEKDAYS, "ranked": True}),
    "month": (lambda day: day.month, {"categorical": True}),
    "year": (lambda day: day.year, {}),
}


def date_in(label: str, *, clock: bool = False) -> date | None:
    """The date that is written year first, as a panel writes all of them. With `clock`, a time of day may follow."""
    found = _STAMP.fullmatch(label)
    try:
        return date.fromisoformat(found[1]) if found and (clock or not found[2]) else None
    except ValueError:
        return None


def of_dates(variable: Variable, part: str = "day") -> Variable | None:
    """A part of each date, by default its number in a count of days. None unless the variable holds dates."""
    dates = [day for label in variable.labels or () if (day := date_in(label, clock=True))]
    if not dates or len(dates) < len(variable.labels or ()):
        return None
    function, kind = _PARTS[part]
    return Recoded(values=tuple(float(function(day)) for day in dates), **inherited(variable) | kind)


def banded(variable: Variable, breaks: Sequence[float]) -> Variable:
    """Which interval the number lies in. Each is closed on the right, and the outer ones have no end."""
    ends = ["-inf", *map(number_label, breaks)]
    labels = (*(f"({low}, {high}]" for low, high in pairwise(ends)), f"({ends[-1]}, inf)")
    fields = inherited(variable, *(Constant(value=each) for each in breaks))
    return Operation(steps=("cut",), categorical=True, labels=labels, ranked=True, **fields)


def first_known(variables: Sequence[Variable]) -> Variable:
    """The first that is not missing. All hold numbers, or all labels; a label that the first lacks comes last."""
    first, kind = variables[0], kind_of(variables[0])
    if first.labels is not None:
        labels = tuple(dict.fromkeys(label for each in variables for label in each.labels or ()))
        place = {label: float(j) for j, label in enumerate(labels)}
        kind |= {"labels": labels, "ranked": first.ranked and labels == first.labels}
        others = (Recoded(values=tuple(place[x] for x in v.labels or ()), **inherited(v)) for v in variables[1:])
        variables = [first, *others]
    return Operation(steps=("coalesce",) * (len(variables) - 1), **inherited(*variables) | kind)
