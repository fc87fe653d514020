"""The bytes of a text file as UTF-8."""

import codecs
import re

from mzic.errors import DataError
from mzic.io.frame import Frame

_MARKS = dict.fromkeys([codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE], "utf-32")
_MARKS |= dict.fromkeys([codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE], "utf-16")
# Western words have an accent here and there. Other text gives runs of accents, or signs inside words.
_GARBLED = re.compile(r"[^\x00-\x7f]{4}|[A-Za-z][\xa1-\xac\xae-\xb3\xb6\xb8-\xbf\u2020\u2021\u2030][A-Za-z]")
_ADVICE = "Set the `encoding` option to its code page (such as cp1250, cp1251 or shift_jis), or save it as UTF-8."


def utf8(raw: bytes, origin: Frame) -> tuple[bytes, tuple[str, ...]]:
    """The text, and a note if its code page had to be assumed."""
    encoding = _wide_encoding(raw)
    if encoding is None:
        if b"\0" in raw[:4096]:
            raise DataError(
                f"Cannot read {origin.label}: it is not a table. Save it as CSV, TSV, Parquet or Excel (.xlsx)."
            )
        raw = raw.removeprefix(codecs.BOM_UTF8)
        if raw.isascii() or _is_utf8(raw):
            return raw, ()
    chosen = encoding or origin.options.encoding
    # Code pages rarely make valid UTF-8 by chance, so a file with much of it is UTF-8 with a damaged byte.
    damaged = not chosen and _mostly_utf8(raw)
    try:
        text = raw.decode(chosen or ("utf-8" if damaged else "cp1252"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"Line {line} of {origin.label} is not {chosen or 'UTF-8'} text. {_ADVICE}") from None
    if chosen:
        return text.removeprefix("\ufeff").encode(), ()
    if garbled := _GARBLED.search(text):
        line = text.count("\n", 0, garbled.start()) + 1
        raise DataError(
            f"Line {line} of {origin.label} is not UTF-8, and in the Western code page it would read "
            f"{garbled[0]!r}. {_ADVICE}"
        )
    # One letter shows whether the code page is right. The word around it could be someone's name.
    letter = next(re.finditer(r"[^\x00-\x7f]", text))
    line = text.count("\n", 0, letter.start()) + 1
    return text.encode(), (
        f"Read {origin.label}, which is not UTF-8, in the Western code page cp1252, which gives "
        f"{letter[0]!r} in line {line}. If that is the wrong character, set the `encoding` option.",
    )


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = (part.count(0) / max(len(part), 1) for part in (raw[:4096:2], raw[1:4096:2]))
    if min(even, odd) < 0.05 and max(even, odd) > 0.5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _mostly_utf8(raw: bytes) -> bool:
    text = raw.decode(errors="replace")
    return len(text) - len(text.encode("ascii", errors="ignore")) >= 2 * text.count("\ufffd")


def _is_utf8(raw: bytes, block: int = 1 << 24) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(raw), block):
            decoder.decode(raw[start : start + block], final=start + block >= len(raw))
    except UnicodeDecodeError:
        return False
    return True
