"""Wilkinson's algebra: a formula's syntax tree to its list of terms.

formulaic cannot do this step for us: it reads the `1` in `cat*(1 + x)` as a multiplier.
"""

from collections.abc import Iterable
from itertools import chain

from attrs import evolve

from mzic.formula.syntax import BASES, SMOOTHS, Call, Chain, Name, Node, Number, Prefix, is_word

MAX_TERMS = 1_000
MAX_FACTORS = 10

Term = tuple[Node, ...]
"""The factors of one product. The intercept has none."""

_Terms = dict[frozenset[Node], Term]


def expand(formula: Node) -> tuple[Term, ...]:
    """The formula's terms: the intercept, unless it is removed, then lower orders before higher."""
    terms = _sum(formula, _collect([()], formula), top=True)
    for node in (node for term in terms.values() if len(term) > 1 for node in term):
        if isinstance(node, Call) and node.function == "offset":
            raise node.span.error("an offset has no coefficient, so it cannot be crossed. Add it as a term by itself.")
    return tuple(sorted(terms.values(), key=len))


def check_term_only(node: Node, role: str | None) -> None:
    """Bases and offsets must be whole factors. `role` is the formula of which the node is one, if it is."""
    function = node.function if isinstance(node, Call) else None
    if function in BASES and role is None:
        raise node.span.error(
            f"{function}() learns from the rows of a formula, so it is a term, and cannot be defined or computed with. "
            "For powers, write poly(x, 2); for a fixed origin and unit, (x - 40) / 10."
        )
    if function == "offset" and role not in ("visit", "outcome"):
        raise node.span.error("offset() is a term of `visit ~` or `outcome ~` only. Put any arithmetic inside it.")


def _sum(node: Node, terms: _Terms, *, top: bool) -> _Terms:
    for sign, part in _signed_parts(node):
        if isinstance(part, Number) and part.value in (0, 1) and (part.value == 0) == (sign == "+"):
            if not top:
                raise part.span.error("remove the intercept outside all brackets. For slopes alone, write cat:x.")
            terms.pop(frozenset(), None)
        elif sign == "+":
            terms = _collect(chain(terms.values(), _terms(part).values()), part)
        else:
            removed = _terms(part)
            if removed.keys().isdisjoint(terms):
                raise part.span.error("this is not among the terms before it. To subtract, write I(a - b).")
            terms = {key: term for key, term in terms.items() if key not in removed}
    return terms


def _signed_parts(node: Node) -> list[tuple[str, Node]]:
    parts = [("+", node)]
    if isinstance(node, Chain) and node.operators[0] in "+-":
        parts = list(zip(("+", *node.operators), node.operands, strict=True))
    for position, (sign, part) in enumerate(parts):
        while isinstance(part, Prefix):
            sign, part = "+" if sign == part.operator else "-", part.operand
        parts[position] = sign, part
    return parts


def _terms(node: Node) -> _Terms:
    match node:
        case Number(value=1):
            return _collect([()], node)
        case Call(function="C" | "factor") if is_word(node.arguments[0], "cat"):
            if len(node.children) > 1:
                raise node.span.error("cat has a column for every category, and no contrasts or reference. Write cat.")
            return _terms(node.arguments[0])
        case Call() if node.function in SMOOTHS and (by := node.option("by")) is not None:
            smooth = evolve(node, options=tuple(each for each in node.options if each[0] != "by"))
            return _collect([(by,), (by, smooth)], node)
        case Name() | Call():
            return _collect([(node,)], node)
        case Chain(operators=("^", *_)):
            return _power(node)
        case Chain(operators=("*" | "/" | ":", *_)):
            terms = _terms(node.operands[0])
            for operator, operand in zip(node.operators, node.operands[1:], strict=True):
                terms = _product(operator, terms, _terms(operand), node)
            return terms
        case Chain() | Prefix():
            return _sum(node, {}, top=False)
    raise node.span.error("a term is a name, a function, 0 or 1. Put arithmetic inside I(...).")


def _product(operator: str, left: _Terms, right: _Terms, node: Node) -> _Terms:
    firsts = [tuple(chain(*left.values()))] if operator == "/" else list(left.values())
    crossed = (first + second for first in firsts for second in right.values())
    kept = {":": [], "/": [*left.values()], "*": [*left.values(), *right.values()]}[operator]
    return _collect(filter(None, chain(kept, crossed)), node)


def _power(node: Chain) -> _Terms:
    base, exponent = _terms(node.operands[0]), node.operands[1]
    if len(set(chain(*base.values()))) < 2 or len(base) < 2:
        raise node.span.error(f"in a formula `^` crosses terms; it is no power. Write I({node}).")
    if len(node.operands) > 2 or not isinstance(exponent, Number) or exponent.value % 1 or exponent.value < 1:
        raise exponent.span.error("the order of interactions must be one whole number, as in (a + b + c)^2.")
    terms = base
    for _ in range(min(int(exponent.value), len(base)) - 1):
        terms = _product("*", terms, base, node)
    return terms


def _collect(terms: Iterable[Term], node: Node) -> _Terms:
    found: _Terms = {}
    for term in terms:
        key = frozenset(term)
        if key not in found:
            found[key] = tuple(dict.fromkeys(term))
        if len(found) > MAX_TERMS or len(key) > MAX_FACTORS:
            raise node.span.error(
                f"this expands past the limit of {MAX_TERMS:,} terms of at most {MAX_FACTORS} variables each. "
                "Use fewer interactions."
            )
    return found
