"""The options of `effect(...)`, which say what is to be estimated."""

from attrs import frozen

from mzic.errors import suggestion
from mzic.formula.tokens import Token

MAX_LAGS = 100
_CHOICES = {"per": ("visit", "period"), "scale": ("ratio", "difference")}
_USAGE = 'Write effect(per="period"), effect(lags=7) or effect(scale="difference"), or several with commas.'


@frozen
class Estimand:
    """Each is None unless the spec wrote it."""

    per: str | None = None
    lags: int | None = None
    scale: str | None = None

    @property
    def per_period(self) -> bool:
        return self.per == "period" or self.lags is not None


def estimand_of(tokens: list[Token]) -> Estimand:
    """From all that follows the opening bracket, up to and with the closing one."""
    found: dict[str, Token] = {}
    for start in range(0, len(tokens) - 1, 4):
        name, *rest = tokens[start : start + 4]
        if name.text not in (*_CHOICES, "lags") or name.text in found:
            raise name.span.error(f"unknown or repeated option {name.text!r}. {_USAGE}")
        if len(rest) < 3 or rest[0].text != "=" or rest[2].text not in ",)":
            raise name.span.error(f"{name.text} takes one plain value. {_USAGE}")
        found[name.text] = rest[1]
    for option, choices in _CHOICES.items():
        if (token := found.get(option)) and (token.kind != "text" or token.text[1:-1] not in choices):
            raise token.span.error(
                f"{option} must be a word in quotes. {suggestion(token.text.strip(chr(34)), choices)}"
            )
    per, scale = (found[option].text[1:-1] if option in found else None for option in _CHOICES)
    if (lags := found.get("lags")) is None:
        return Estimand(per, None, scale)
    if lags.kind != "number" or float(lags.text) % 1 or float(lags.text) > MAX_LAGS:
        raise lags.span.error(f"lags must be a whole number from 0 to {MAX_LAGS}. For more, use longer periods.")
    if per == "visit":
        raise lags.span.error('lags cannot be combined with per="visit": after-effects are per period. Leave per out.')
    return Estimand(per, int(float(lags.text)), scale)
