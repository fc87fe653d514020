"""Syntax trees to variables: looks names up, and checks that numbers and labels are used as such."""

import re
from itertools import pairwise
from typing import Protocol

import numpy as np

from mzic.errors import suggestion
from mzic.formula.parser import COMPARISONS
from mzic.formula.spec import Spec
from mzic.formula.syntax import HISTORY, Call, Chain, Name, Node, Number, Prefix, Text, number_label
from mzic.formula.variables import Constant, Level, Named, Operation, Supposing, Variable, alike, inherited, kind_of

_DATE = re.compile(r"[12]\d{3}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2[12]\d{3}|\d\d?/\d\d?/\d\d")
_TRUTH = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


class Source(Protocol):
    """The data's side of a spec."""

    def column(self, name: Name) -> Variable:
        """Raises SpecError if there is none."""

    def history(self, call: Call, binder: "Binder", within: str | None) -> Variable: ...


class Binder:
    """Turns syntax trees into variables. `within` is the definition being read: there, its own name means the column.

    Args:
        blank_treatment: The value that `treat` takes where it is missing, if that is allowed.
    """

    def __init__(self, spec: Spec, source: Source, blank_treatment: float | None = None) -> None:
        self._spec, self._source, self._blank_treatment = spec, source, blank_treatment
        self._bound: dict[tuple[Node, str | None], Variable] = {}
        self._defined: dict[str, Variable] = {}

    def variable(self, node: Node, within: str | None = None) -> Variable:
        if (node, within) not in self._bound:
            self._bound[node, within] = self._bind(node, within)
        return self._bound[node, within]

    def number(self, node: Node, within: str | None = None) -> Variable:
        variable = self.variable(node, within)
        if variable.labels is not None:
            example = f'{node} == "{variable.labels[0]}"' if variable.labels else f"{node} == ..."
            dates = " For a date's place in the calendar, use time." * example.partition('"')[2][:4].isdigit()
            raise node.span.error(
                f"{node} holds labels, not numbers. Use it as a term, or compare it: {example}.{dates}"
            )
        return variable

    def constant(self, node: Node, within: str | None = None) -> float:
        value = float(Supposing().read(self.number(node, within))[0, 0])
        if not np.isfinite(value):
            raise node.span.error("this must be a finite constant, not something that varies with the data.")
        return value

    def count(self, node: Node, least: int, most: int, within: str | None = None) -> int:
        value = self.constant(node, within)
        if value % 1 or not least <= value <= most:
            raise node.span.error(f"this must be a whole number from {least} to {most:,}, not {value:g}.")
        return int(value)

    def value_of(self, variable: Variable, node: Node, within: str | None = None) -> float:
        """A constant written as `node`, in the form in which `variable` holds its values."""
        text = self._text(node, within)
        try:
            return code(variable, self.constant(node, within) if text is None else text)
        except ValueError as error:
            raise node.span.error(str(error)) from None

    def is_text(self, node: Node, within: str | None = None) -> bool:
        return self._text(node, within) is not None

    def _text(self, node: Node, within: str | None) -> str | None:
        while isinstance(node, Name) and node.name != within and node.name in self._spec.definitions:
            within = node.name
            node = self._spec.definitions[within].body
        return node.value if isinstance(node, Text) else None

    def _bind(self, node: Node, within: str | None) -> Variable:
        match node:
            case Number():
                return Constant(value=node.value)
            case Name() if node.name != within and node.name in (*self._spec.definitions, "treat"):
                if node.name not in self._defined:
                    self._defined[node.name] = self._definition(node)
                return self._defined[node.name]
            case Name():
                return self._source.column(node)
            case Prefix():
                step = {"-": "negative", "+": "I", "not": "not"}[node.operator]
                return _operation((step,), self.number(node.operand, within))
            case Chain() if node.operators[0] in COMPARISONS:
                pairs = zip(node.operators, pairwise(node.operands), strict=True)
                tests = [self._comparison(operator, *pair, within) for operator, pair in pairs]
                return tests[0] if len(tests) == 1 else _operation(("and",) * (len(tests) - 1), *tests)
            case Chain() if _DATE.fullmatch(written := node.span.line[node.span.start : node.span.stop]):
                raise node.span.error(
                    f"{written} looks like a date, but would be read as arithmetic. Mark the periods that you mean "
                    "in a 0/1 column, or put spaces around the signs if it is arithmetic."
                )
            case Chain():
                return _operation(node.operators, *(self.number(each, within) for each in node.operands))
            case Call():
                return self._call(node, within)
        raise node.span.error("text can only be compared with a column. For a column's name, use `backticks`.")

    def _definition(self, name: Name) -> Variable:
        """Without a definition, `treat` is the column of that name."""
        definition = self._spec.definitions.get(name.name)
        body = self._source.column(name) if definition is None else self.variable(definition.body, name.name)
        if name.name == "treat" and self._blank_treatment is not None:
            fields = inherited(body, Constant(value=self._blank_treatment)) | kind_of(body)
            body = Operation(steps=("coalesce",), **fields)
        elif definition is None:
            return body
        return Named(name=name.name, **alike(body))

    def _call(self, call: Call, within: str | None) -> Variable:
        if call.function in HISTORY:
            return Named(name=str(call), **alike(self._source.history(call, self, within)))
        if call.function in ("C", "factor", "levels"):
            return Operation(steps=("I",), **alike(self.variable(call.arguments[0], within), categorical=True))
        operands = [self.number(each, within) for each in call.arguments]
        if call.function in ("min", "max"):
            return _operation((call.function,) * (len(operands) - 1), *operands)
        return _operation(("I" if call.function == "dose" else call.function,), *operands)

    def _comparison(self, operator: str, left: Node, right: Node, within: str | None) -> Variable:
        if operator in ("==", "!="):
            for one, other in ((left, right), (right, left)):
                if self.is_text(one, within):
                    continue
                variable = self.variable(one, within)
                if self.is_text(other, within) or (
                    variable.labels is not None and self.variable(other, within).level is Level.CONSTANT
                ):
                    return _operation((operator,), variable, Constant(value=self.value_of(variable, other, within)))
            pair = self.variable(left, within), self.variable(right, within)
            if pair[0].labels == pair[1].labels:
                return _operation((operator,), *pair)
        return _operation((operator,), self.number(left, within), self.number(right, within))


def _operation(steps: tuple[str, ...], *operands: Variable) -> Operation:
    return Operation(steps=steps, **inherited(*operands))


def code(variable: Variable, value: object) -> float:
    """A user's value as the variable holds it: a label becomes its position. Raises ValueError."""
    if variable.labels is not None:
        label = number_label(value) if isinstance(value, float) else str(value)
        if label not in variable.labels:
            raise ValueError(f"{label!r} is not one of its values. {suggestion(label, variable.labels)}")
        return float(variable.labels.index(label))
    try:
        return float(_TRUTH.get(str(value).lower(), str(value)))
    except ValueError:
        raise ValueError(f"it holds numbers, so {value!r} cannot be one of its values.") from None
