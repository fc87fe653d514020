"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

MISSING = frozenset({"NaN", "nan", "NULL", "null", "#N/A", "<NA>", "NaT", "\\N"})
MISSING_NUMBER = MISSING | {"NA", "N/A", "None", "."}
"""Among labels, these others are labels too: NA can be North America."""

TRUTH = {"yes": 1.0, "true": 1.0, "y": 1.0, "t": 1.0, "no": 0.0, "false": 0.0, "n": 0.0, "f": 0.0}

CURRENCY = re.compile(
    r"(?:US|AU|CA|NZ|HK|[ACRS])?\$|[£¥¢\u20a0-\u20c0]|(?<![A-Za-z])"
    r"(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč)(?![A-Za-z])"
)
_GROUPED = r"(?:\d+|[1-9]\d{0,2}(?:%s\d{2,3})*%s\d{3})"
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:{_GROUPED % (group, group)}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
        r"|[+-]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, group in {".": "[, ']", ",": "[. ']"}.items()
}
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\uffe5": "¥"}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)


def bare(text: str) -> str:
    """Without its currency, and with the minus in front however an accountant wrote it."""
    text, priced = CURRENCY.subn("", text.translate(_SIGNS))
    text = text.strip()
    if priced and text == "-":
        return "0"
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    if text.startswith("-") != text.endswith("-"):
        return "-" + (text[1:] if text.startswith("-") else text[:-1]).strip()
    return text


def read(text: str, mark: str) -> float | None:
    """The value of bare text, if it is a number when `mark` is the decimal mark."""
    if not _PATTERNS[mark].fullmatch(text):
        return None
    other = "," if mark == "." else "."
    return float(text.replace(other, "").replace(" ", "").replace("'", "").replace(mark, "."))


def marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of these bare texts cannot do without."""
    found = set()
    for text in texts:
        if "." in text or "," in text:
            point, comma = (bool(_PATTERNS[mark].fullmatch(text)) for mark in ".,")
            if point != comma:
                found.add("." if point else ",")
    return found
