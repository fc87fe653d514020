"""One date, clock time or offset as people write it."""

import re
from datetime import date

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"


def _short_forms(names: str) -> dict[str, int]:
    return {name[:n]: place for place, name in enumerate(names.split(), 1) for n in range(3, len(name) + 1)}


MONTHS = _short_forms(_MONTHS)
FILLERS = {*_short_forms(_WEEKDAYS), "st", "nd", "rd", "th", "of", "年", "月", "日"}

STAMP = (
    r"^(?P<day>.*?)(?:(?:T|,? +| at )(?P<clock>\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?)"
    r" ?(?P<zone>Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{3,4})?)?$"
)
_EPOCH = date(1970, 1, 1).toordinal()


def day(text: str, dayfirst: bool) -> int | None:
    """Days since 1970, if the text is a date. A month, a quarter or an ISO week gives its first day."""
    try:
        return _date(text.casefold(), dayfirst).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _date(text: str, dayfirst: bool) -> date:
    if re.fullmatch(r"\d{4}-\d\d-\d\d|\d{8}|\d{4}-?w\d\d(-?\d)?", text):
        return date.fromisoformat(text.upper())
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return date(int(quarter[1]), 3 * int(quarter[2]) - 2, 1)
    parts = [part for part in re.findall(r"\d+|[^\W\d]+", text) if part not in FILLERS]
    digits = [part for part in parts if part not in MONTHS]
    if len(digits) == len(parts) - 1:
        month = next(MONTHS[part] for part in parts if part in MONTHS)
        if len(digits) == 1 and len(digits[0]) == 4:
            return date(int(digits[0]), month, 1)
        number, year = digits if digits and len(digits[0]) < 4 else digits[::-1]
        return date(_year(year), month, int(number))
    if len(parts) == 2 and "." not in text and 4 in map(len, parts):
        year, number = sorted(parts, key=len, reverse=True)
        return date(int(year), int(number), 1)
    first, second, third = parts
    if len(first) == 4:
        return date(int(first), int(second), int(third))
    return date(_year(third), *((int(second), int(first)) if dayfirst else (int(first), int(second))))


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (2000 if int(text) < 69 else 1900)


def seconds(clock: str) -> int:
    """Since midnight."""
    hour, minute, second = [*map(int, re.findall(r"\d+", clock)), 0, 0, 0][:3]
    if "m" in clock.casefold():
        hour = hour % 12 + 12 * ("p" in clock.casefold())
    return 3600 * hour + 60 * minute + second


def offset(zone: str) -> int | None:
    """Seconds ahead of UTC. Abbreviations such as CST name several zones, so they give None."""
    if zone in ("Z", "UTC", "GMT"):
        return 0
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(found[1] + "1") * (3600 * int(found[2]) + 60 * int(found[3] or 0))
    return None
