"""A parsed spec: its definitions and formulas, with every check that needs no data."""

import os
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from attrs import field, frozen

from mzic.errors import SpecError, suggestion
from mzic.formula.estimand import Estimand, estimand_of
from mzic.formula.parser import Parser, name_of
from mzic.formula.syntax import SMOOTHS, TREATMENTS, Call, Name, Node, is_word
from mzic.formula.terms import Term, check_term_only, expand
from mzic.formula.tokens import MAX_LENGTH, Token, statements

ROLES = ("treat", "visit", "outcome", "effect")
OUTCOME_WORDS = ("y", "total", "zeros")
MAX_DEPTH = 100

_RESERVED = ("cat", "region", "time", *OUTCOME_WORDS)


@frozen(cache_hash=True)
class Statement:
    """One line of a spec: a formula or a definition."""

    head: Name = field(eq=lambda head: head.name)
    body: Node
    source: str = field(eq=False)
    terms: tuple[Term, ...] = field(eq=False, default=())
    """A definition has none."""
    estimand: Estimand = field(factory=Estimand)


@frozen
class Spec:
    """A parsed model: its formulas by role, and its definitions by name."""

    definitions: Mapping[str, Statement]
    formulas: Mapping[str, Statement]

    def __attrs_post_init__(self) -> None:
        _check_definitions(self.definitions)
        if self.lags is not None and (clash := self.definitions.get("delay")):
            raise clash.head.span.error("with lags, delay is a word of the language. Give the definition another name.")

    def __hash__(self) -> int:
        return hash((frozenset(self.definitions.values()), frozenset(self.formulas.values())))

    def __str__(self) -> str:
        formulas = [self.formulas[role] for role in ROLES if role in self.formulas]
        groups = ("\n".join(each.source for each in group) for group in (self.definitions.values(), formulas))
        return "\n\n".join(filter(None, groups))

    @property
    def estimand(self) -> Estimand:
        return self.formulas["effect"].estimand if "effect" in self.formulas else Estimand()

    @property
    def lags(self) -> int | None:
        return self.estimand.lags

    @property
    def unused(self) -> list[str]:
        """The definitions that neither the treatment nor any formula reaches."""
        used = {within for _, within in self.reached(self.formulas)}
        return [name for name in self.definitions if name not in used]

    def reached(self, roles: Iterable[str]) -> list[tuple[Node, str | None]]:
        """These formulas' factors, then the definitions that they or the treatment use, each with its name."""
        factors = (node for role in roles for term in self.formulas[role].terms for node in term)
        found: list[tuple[Node, str | None]] = [(node, None) for node in dict.fromkeys(factors)]
        waiting, used = ["treat", *(name for node, _ in found for name in names_in(node))], set()
        while waiting:
            if (name := waiting.pop(0)) in self.definitions and name not in used:
                used.add(name)
                found.append((self.definitions[name].body, name))
                waiting += names_in(self.definitions[name].body)
        return found

    def __or__(self, other: "Spec") -> "Spec":
        return Spec({**self.definitions, **other.definitions}, {**self.formulas, **other.formulas})


def names_in(node: Node) -> list[str]:
    return [each.name for each in node.walk() if isinstance(each, Name)]


def parse(*texts: str) -> Spec:
    for text in texts:
        if not isinstance(text, str) or (text.endswith(".mzic") and not set(text) & set("#~=")):
            remedy = "Model(*lines)" if isinstance(text, list | tuple) else "Model.read(path)"
            raise SpecError(f"expected a spec's text, not {text!r:.80}. Try {remedy}.")
    definitions: dict[str, Statement] = {}
    formulas: dict[str, Statement] = {}
    for tokens in statements("\n".join(texts)):
        statement = _statement(tokens)
        group, sign = (formulas, "~") if statement.terms else (definitions, "=")
        if earlier := group.get(statement.head.name):
            raise statement.head.span.error(
                f"`{statement.head.name} {sign}` is already on line {earlier.head.span.number}. Keep one."
            )
        group[statement.head.name] = statement
    return Spec(definitions, formulas)


def _statement(whole: list[Token]) -> Statement:
    tokens, estimand, texts = whole, Estimand(), [token.text for token in whole]
    if texts[:2] == ["effect", "("]:
        end = texts.index(")") + 1
        tokens, estimand = whole[:1] + whole[end:], estimand_of(whole[2:end])
    if len(tokens) < 2 or tokens[0].kind not in ("name", "quoted") or tokens[1].text not in ("=", "~"):
        raise tokens[0].span.error("expected `name = expression` or a formula such as `effect ~ cat`.")
    head, formula = name_of(tokens[0]), tokens[1].text == "~"
    if formula and head.name not in ROLES:
        raise head.span.error(f"there is no formula {head.name!r}. {suggestion(head.name, ROLES)}")
    if not formula and head.name in ROLES[1:]:
        raise tokens[1].span.error(f"{head.name} is a formula. Write `{head.name} ~ ...`.")
    if not formula and head.name in _RESERVED:
        raise head.span.error(f"{head.name!r} is a word of the language. Give the definition another name.")
    body = Parser(tokens).whole(formula=formula)
    terms = expand(body) if formula else ()
    if formula and not terms:
        raise body.span.error("the formula has no term left. For a constant alone, write 1.")
    for part in [factor for term in terms for factor in term] if formula else [body]:
        _check_places(part, head.name, formula)
    return Statement(head, body, _source(whole), terms, estimand)


def _check_places(part: Node, head: str, formula: bool) -> None:
    """Smooths, `cat` and treatment declarations have one place each."""
    for node in part.walk():
        check_term_only(node, head if formula and node is part else None)
        function = node.function if isinstance(node, Call) else None
        if function in SMOOTHS and not (formula and node is part):
            raise node.span.error("a smooth is a term of a formula. It cannot be defined or computed with.")
        if function in TREATMENTS and (formula or head != "treat" or node is not part):
            raise node.span.error(f"{function}() declares the treatment. Write `treat = {function}(...)`.")
        if is_word(node, "cat") and not (formula and head == "effect" and node is part):
            raise node.span.error(
                "cat, the outcome category, is a term of `effect ~` only; `outcome ~` is fitted per category "
                "already. For a column called cat, write `cat` in backticks."
            )


def _source(tokens: list[Token]) -> str:
    """The statement as it was written, without comments or indentation."""
    lines: dict[int, list[Token]] = {}
    for token in tokens:
        lines.setdefault(token.span.number, []).append(token)
    return "\n    ".join(each[0].span.line[each[0].span.start : each[-1].span.stop] for each in lines.values())


def _check_definitions(definitions: Mapping[str, Statement]) -> None:
    def depth(node: Node, own: str) -> int:
        if isinstance(node, Name) and node.name != own:
            return 1 + depths.get(node.name, 0)
        return 1 + max((depth(child, own) for child in node.children), default=0)

    read = {name: [n.name for n in each.body.walk() if isinstance(n, Name)] for name, each in definitions.items()}
    uses = {name: [other for other in names if other in definitions and other != name] for name, names in read.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise definitions[circle[0]].head.span.error(
            f"circular definition: {' -> '.join(circle)}. Define one of them from columns alone."
        ) from None
    depths: dict[str, int] = {}
    for name in order:
        depths[name] = depth(definitions[name].body, name)
        if depths[name] > MAX_DEPTH:
            raise definitions[name].head.span.error(f"with its definitions, this nests more than {MAX_DEPTH} deep.")


def spec_text(path: str | os.PathLike[str]) -> str:
    """A spec file's text, with its syntax checked. It is UTF-8, or UTF-16 with a byte-order mark."""
    try:
        with open(path, "rb") as file:
            raw = file.read(4 * MAX_LENGTH + 4)
        parse(text := raw.decode("utf-16" if raw[:2] in (BOM_UTF16_LE, BOM_UTF16_BE) else "utf-8-sig"))
        return text
    except SpecError as error:
        raise SpecError(f"{path}, {error}") from None
    except OSError as error:
        raise SpecError(f"cannot read the spec {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise SpecError(f"{path}, line {line}: this is not UTF-8 text. Save the spec as UTF-8.") from None
