"""Tokens to syntax trees. The grammar here is all that a spec can say; nothing is ever run as Python."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from attrs import evolve

from mzic.errors import SpecError, suggestion
from mzic.formula import hints
from mzic.formula.syntax import (
    ARITHMETIC,
    CATEGORICALS,
    CONTRASTS,
    FUNCTIONS,
    Call,
    Chain,
    Items,
    Name,
    Node,
    Number,
    Prefix,
    Span,
    Text,
    Word,
)
from mzic.formula.tokens import Token

MAX_NESTING = 25

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=", "in", "not in")
"""`in` is an operator only where one is due. Anywhere else it is a name."""

_NUMPY = {name: name for name in ARITHMETIC if name not in ("min", "max")} | {"minimum": "min", "maximum": "max"}
_CONTRASTS = {spelling: word for word, short in CONTRASTS.items() for spelling in (word, f"contr.{short}")}


class Parser:
    """Recursive descent over the right-hand side of one statement."""

    def __init__(self, tokens: list[Token]) -> None:
        last = tokens[-1].span
        self._tokens = [*tokens, Token("end", "", evolve(last, start=last.stop, stop=last.stop + 1))]
        self._position = 2
        self._depth = 0

    def whole(self, *, formula: bool) -> Node:
        node = self._formula() if formula else self._expression()
        if self._next.kind != "end":
            raise self._unexpected(formula)
        return node

    # Formulas

    def _formula(self) -> Node:
        def signed() -> Node:
            return self._prefixed(("-", "+"), lambda: self._chain(("*", "/"), interaction))

        def interaction() -> Node:
            return self._chain((":",), lambda: self._chain(("^",), lambda: self._atom(formula=True)))

        return self._chain(("+", "-"), signed)

    # Expressions

    def _expression(self) -> Node:
        def negation() -> Node:
            return self._prefixed(("not",), lambda: self._chain(COMPARISONS, total))

        def total() -> Node:
            return self._chain(("+", "-"), lambda: self._chain(("*", "/", "%"), self._signed))

        return self._chain(("or",), lambda: self._chain(("and",), negation))

    def _signed(self) -> Node:
        return self._prefixed(("-", "+"), self._power)

    def _power(self) -> Node:
        first = self._next.span
        base = self._atom(formula=False)
        if not self._accept("^"):
            return base
        with self._nested():
            exponent = self._signed()
        return Chain(self._since(first), (base, exponent), ("^",))

    # Both

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        first, operands, joints = self._next.span, [operand()], []
        while (operator := self._operator) in operators:
            self._position += len(operator.split())
            joints.append(operator)
            operands.append(operand())
        return Chain(self._since(first), tuple(operands), tuple(joints)) if joints else operands[0]

    def _prefixed(self, operators: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        if self._next.text not in operators:
            return operand()
        token = self._take()
        with self._nested():
            inner = self._prefixed(operators, operand)
        return Prefix(self._since(token.span), token.text, inner)

    def _atom(self, *, formula: bool) -> Node:
        if self._accept("("):
            with self._nested():
                node = self._formula() if formula else self._expression()
            if not self._accept(")"):
                raise self._unexpected(formula)
            return node
        token = self._take()
        if token.text == "[":
            with self._nested():
                return self._items(token)
        if token.kind == "number":
            return Number(token.span, float(token.text))
        if token.kind == "text":
            return Text(token.span, token.text[1:-1])
        if token.kind in ("name", "dotted") and self._accept("("):
            with self._nested():
                return self._call(token)
        if token.kind in ("name", "quoted"):
            return name_of(token)
        if token.kind == "dotted":
            usual = "A column's name with a dot goes in `backticks`."
            raise token.span.error(f"unknown name {token.text!r}. {hints.NAMES.get(token.text.split('.')[1], usual)}")
        found = "the statement ends" if token.kind == "end" else f"found {token.text!r}"
        raise token.span.error(f"expected a name, a number or a bracket, but {found}.")

    def _items(self, bracket: Token) -> Items:
        items = [self._expression()]
        while self._accept(",") and self._next.text != "]":
            items.append(self._expression())
        if not self._accept("]"):
            raise self._unexpected(formula=False)
        return Items(self._since(bracket.span), tuple(items))

    def _contrasts(self) -> Word:
        token = self._take()
        if token.text not in _CONTRASTS or self._next.text == "(":
            raise token.span.error(
                f"expected contrasts, by their name alone: {', '.join(CONTRASTS)}. For a reference level, write "
                'C(x, reference="label").'
            )
        return Word(token.span, _CONTRASTS[token.text])

    def _call(self, head: Token) -> Call:
        module, _, bare = head.text.rpartition(".")
        function = _NUMPY.get(bare, "") if module in ("np", "numpy") else head.text
        if function not in FUNCTIONS:
            hint = hints.FUNCTIONS.get(bare) or suggestion(bare, FUNCTIONS)
            raise head.span.error(f"unknown function {head.text!r}. {hint}")
        signature = FUNCTIONS[function]
        arguments: list[Node] = []
        options: dict[str, Node] = {}
        unnamed = list(signature.options[: signature.positional])
        while not self._accept(")"):
            token = self._next
            if token.kind == "name" and self._tokens[self._position + 1].text == "=":
                if token.text not in signature.options or token.text in options:
                    raise token.span.error(f"unknown or repeated option {token.text!r}. Write {signature.usage}.")
                self._position += 2
                options[token.text], unnamed = self._expression(), []
            elif len(arguments) < signature.most and not options:
                arguments.append(self._contrasts() if arguments and function in CATEGORICALS else self._expression())
            elif unnamed:
                options[unnamed.pop(0)] = self._expression()
            else:
                raise token.span.error(f"one argument too many. Write {signature.usage}.")
            if not self._accept(",") and self._next.text != ")":
                raise self._unexpected(formula=False)
        span = self._since(head.span)
        if len(arguments) < signature.least or not options.keys() >= set(signature.required):
            raise span.error(f"an argument is missing. Write {signature.usage}.")
        ordered = tuple((name, options[name]) for name in signature.options if name in options)
        return Call(span, function, tuple(arguments), ordered)

    def _unexpected(self, formula: bool) -> SpecError:
        token = self._next
        if token.text in ("~", "=") and token.span.number > self._tokens[0].span.number:
            hint = "Does the line before end in an operator? That joins it to this one."
        elif formula and self._operator in (*COMPARISONS, "and", "or"):
            hint = "In a formula, put a comparison inside I(...)."
        elif formula and token.text == "%":
            hint = "In a formula, put arithmetic inside I(...)."
        elif token.text in (",", "["):
            hint = hints.LIST
        elif token.text == "=":
            hint = "To compare, write `==`."
        else:
            hint = "Is an operator missing? A name with spaces goes in `backticks`."
        return token.span.error(f"did not expect {token.text!r} here. {hint}")

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    @property
    def _operator(self) -> str:
        """The next token's text, with `not in` as one."""
        text = self._next.text
        return "not in" if text == "not" and self._tokens[self._position + 1].text == "in" else text

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def _accept(self, text: str) -> bool:
        found = self._next.text == text
        self._position += found
        return found

    def _since(self, first: Span) -> Span:
        last = self._tokens[self._position - 1].span
        return evolve(first, stop=last.stop if last.number == first.number else len(first.line))

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._next.span.error(f"nested more than {MAX_NESTING} deep. Give a part a name of its own.")
        yield
        self._depth -= 1


def name_of(token: Token) -> Name:
    return Name(token.span, token.text.strip("`"), quoted=token.kind == "quoted")
