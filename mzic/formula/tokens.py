"""Spec text to tokens, one list per statement."""

import math
import re
from collections.abc import Iterator

from attrs import frozen

from mzic.errors import SpecError
from mzic.formula import hints
from mzic.formula.syntax import Span

MAX_LENGTH = 100_000

_CLOSING = {"(": ")", "[": "]"}

_TOKEN = re.compile(
    r"""(?P<skip>[\s\ufeff]+|\#.*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<operator>(?:and|or|not)\b|\*\*|[<>=!]=|%(?!%|in%)|[-+*/^:<>=~,])
      | (?P<bracket>[][()])
      | (?P<dotted>(?:np|numpy|contr)\.\w+)
      | (?P<name>[^\W\d]\w*)
      | (?P<quoted>`[^`]+`)
      | (?P<text>"[^"]*"|'[^']*')""",
    re.VERBOSE,
)


@frozen
class Token:
    kind: str
    text: str
    span: Span


def statements(text: str) -> list[list[Token]]:
    """Group lines into statements. An open bracket or an operator at the join continues a statement."""
    if len(text) > MAX_LENGTH:
        raise SpecError(f"the spec has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Is it the right file?")
    found: list[list[Token]] = []
    opened: list[Token] = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        tokens = list(_scan(number, line))
        if not tokens:
            continue
        if found and (opened or "operator" in (found[-1][-1].kind, tokens[0].kind)):
            found[-1] += tokens
        else:
            found.append(tokens)
        for token in tokens:
            if token.text in _CLOSING:
                opened.append(token)
            elif token.kind == "bracket" and not opened:
                raise token.span.error("this bracket closes nothing. Remove it.")
            elif token.kind == "bracket" and token.text != (due := _CLOSING[opened.pop().text]):
                raise token.span.error(f"a `{due}` is due before this bracket. Add it.")
    if opened:
        raise opened[-1].span.error(f"this bracket is never closed. Add a `{_CLOSING[opened[-1].text]}`.")
    return found


def _scan(number: int, line: str) -> Iterator[Token]:
    position = 0
    while position < len(line):
        match = _TOKEN.match(line, position)
        if match is None:
            usual = "If it belongs to a column's name, put the name in `backticks`."
            hint = hints.CHARACTERS.get(line[position], usual)
            span = Span(number, line, position, position + 1)
            raise span.error(f"{line[position]!r} cannot stand here. {hint}")
        span, position = Span(number, line, *match.span()), match.end()
        if match.lastgroup == "number" and not math.isfinite(float(match[0])):
            raise span.error("this number is too large.")
        if match.lastgroup != "skip":
            yield Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], span)
