"""Syntax trees to variables: looks names up, and checks that numbers and labels are used as such."""

import re
from itertools import pairwise
from typing import Protocol

import numpy as np

from mzic.errors import suggestion
from mzic.formula import hints
from mzic.formula.labels import banded, date_in, first_known, of_dates
from mzic.formula.parser import COMPARISONS
from mzic.formula.spec import Spec
from mzic.formula.syntax import (
    CATEGORICALS,
    DATE_PARTS,
    HISTORY,
    Call,
    Chain,
    Items,
    Name,
    Node,
    Number,
    Prefix,
    Text,
    is_word,
    number_label,
)
from mzic.formula.variables import (
    Constant,
    Level,
    Named,
    Operation,
    Supposing,
    Variable,
    alike,
    inherited,
    kind_of,
    operation,
)

_DATE = re.compile(r"[12]\d{3}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2[12]\d{3}|\d\d?/\d\d?/\d\d")
_TRUTH = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


class Source(Protocol):
    """The data's side of a spec."""

    def column(self, name: Name) -> Variable:
        """Raises SpecError if there is none."""

    def history(self, call: Call, binder: "Binder", within: str | None) -> Variable: ...

    def or_missing(self, variable: Variable) -> Variable:
        """The same, but missing where it has no history, in place of leaving those rows out of the study."""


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
        if variable.labels and of_dates(variable):
            raise node.span.error(
                f'{node} holds dates, not numbers. Compare it, as in {node} >= "{variable.labels[0][:10]}", or take '
                "its weekday(), month() or year(). For a date's place in the calendar, use time."
            )
        if variable.labels is not None:
            example = f'{node} == "{variable.labels[0]}"' if variable.labels else f"{node} == ..."
            raise node.span.error(f"{node} holds labels, not numbers. Use it as a term, or compare it: {example}.")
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

    def rising(self, node: Node, within: str | None = None) -> list[float]:
        values = [self.constant(*each) for each in self._items(node, within)]
        if any(low >= high for low, high in pairwise(values)):
            raise node.span.error("each of these numbers must be larger than the one before.")
        return values

    def value_of(self, variable: Variable, node: Node, within: str | None = None) -> float:
        """A constant written as `node`, in the form in which `variable` holds its values."""
        text = self._text(node, within)
        try:
            return code(variable, self.constant(node, within) if text is None else text)
        except ValueError as error:
            raise node.span.error(str(error)) from None

    def is_literal(self, node: Node, within: str | None = None) -> bool:
        """Whether it is text or a list, which are no variables."""
        return isinstance(resolved(self._spec, node, within)[0], Text | Items)

    def _is_text(self, node: Node, within: str | None) -> bool:
        return self._text(node, within) is not None

    def _text(self, node: Node, within: str | None) -> str | None:
        found = resolved(self._spec, node, within)[0]
        return found.value if isinstance(found, Text) else None

    def _items(self, node: Node, within: str | None) -> list[tuple[Node, str | None]]:
        found, within = resolved(self._spec, node, within)
        if not isinstance(found, Items):
            raise node.span.error(f"expected a list. {hints.LIST}")
        return [(item, within) for item in found.items]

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
                return operation((step,), self.number(node.operand, within))
            case Chain() if node.operators[0] in COMPARISONS:
                pairs = zip(node.operators, pairwise(node.operands), strict=True)
                tests = [self._comparison(operator, *pair, within) for operator, pair in pairs]
                return tests[0] if len(tests) == 1 else operation(("and",) * (len(tests) - 1), *tests)
            case Chain() if _DATE.fullmatch(written := node.span.line[node.span.start : node.span.stop]):
                raise node.span.error(
                    f"{written} looks like a date, but would be read as arithmetic. Compare a column of dates with it "
                    f'in quotes, year first, as in date >= "{written if date_in(written) else "2020-03-15"}". '
                    "If it is arithmetic, put spaces around the signs."
                )
            case Chain():
                return operation(node.operators, *(self.number(each, within) for each in node.operands))
            case Call():
                return self._call(node, within)
            case Items():
                raise node.span.error("a list can only follow `in`, or give the breaks of cut() or a spline's knots=.")
        raise node.span.error("text is a label or a date, to compare with a column. For its name, use `backticks`.")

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
        first = call.arguments[0]
        if call.function in (*CATEGORICALS, "levels"):
            return self._categorical(call, within)
        if call.function in DATE_PARTS:
            return Named(name=str(call), **alike(self._dates(first, within, call.function)))
        if call.function == "cut":
            return banded(self.number(first, within), self.rising(call.arguments[1], within))
        if call.function == "missing":
            test = operation(("missing",), self._source.or_missing(self.variable(first, within)))
            return Named(name=str(call), **alike(test))
        if call.function == "coalesce":
            return self._coalesce(call, within)
        operands = [self.number(each, within) for each in call.arguments]
        if call.function == "round":
            digits = call.option("digits")
            operands.append(Constant(value=0 if digits is None else self.count(digits, -15, 15, within)))
        if call.function in ("min", "max"):
            return operation((call.function,) * (len(operands) - 1), *operands)
        return operation(("I" if call.function == "dose" else call.function,), *operands)

    def _categorical(self, call: Call, within: str | None) -> Variable:
        variable = self.variable(call.arguments[0], within)
        fields = alike(variable, categorical=True)
        if call.function in CATEGORICALS and len(call.children) > 1:
            fields |= {"coding": str(call.arguments[1]) if call.arguments[1:] else "Treatment", "reference": None}
            if (reference := call.option("reference")) is not None:
                if fields["coding"] != "Treatment":
                    raise reference.span.error(f"{fields['coding']} contrasts take no reference. Keep one of the two.")
                fields["reference"] = self.value_of(variable, reference, within)
        return Operation(steps=("I",), **fields)

    def _dates(self, node: Node, within: str | None, part: str = "day") -> Variable:
        if (found := of_dates(self.variable(node, within), part)) is not None:
            return found
        if is_word(node, "time"):
            raise node.span.error(
                "time is the period's number, not its date. Use the name that the calendar gives its column of dates; "
                "if that is time too, write `time` in backticks."
            )
        raise node.span.error(f"{node} does not hold dates throughout. Give the column dates such as 2020-03-15.")

    def _coalesce(self, call: Call, within: str | None) -> Variable:
        labelled = self.variable(call.arguments[0], within).labels is not None

        def operand(node: Node) -> Variable:
            if (text := self._text(node, within)) is not None:
                if labelled:
                    return Constant(value=0, labels=(text,))
                return Constant(value=self.value_of(Variable(), node, within))
            variable = (self.variable if labelled else self.number)(node, within)
            if labelled and variable.labels is None:
                raise node.span.error(f'{call.arguments[0]} holds labels, so fill it with one, such as "unknown".')
            return variable

        *firsts, last = map(operand, call.arguments)
        return first_known([*map(self._source.or_missing, firsts), last])

    def _comparison(self, operator: str, left: Node, right: Node, within: str | None) -> Variable:
        if operator in ("in", "not in"):
            variable = self.variable(left, within)
            values = dict.fromkeys(self.value_of(variable, *each) for each in self._items(right, within))
            test = operation(("in",), variable, *(Constant(value=each) for each in values))
            return test if operator == "in" else operation(("not",), test)
        if operator in ("==", "!="):
            for one, other in ((left, right), (right, left)):
                if self._is_text(one, within):
                    continue
                variable = self.variable(one, within)
                if self._is_text(other, within) or (
                    variable.labels is not None and self.variable(other, within).level is Level.CONSTANT
                ):
                    return operation((operator,), variable, Constant(value=self.value_of(variable, other, within)))
            pair = self.variable(left, within), self.variable(right, within)
            if pair[0].labels == pair[1].labels:
                return operation((operator,), *pair)
        elif self._is_text(right, within):
            return operation((operator,), *self._threshold(left, right, within))
        elif self._is_text(left, within):
            return operation((operator,), *self._threshold(right, left, within)[::-1])
        pair = self.variable(left, within), self.variable(right, within)
        if len(days := list(filter(None, map(of_dates, pair)))) == 2:
            return operation((operator,), *days)
        if pair[0].ranked and pair[1].ranked and pair[0].labels == pair[1].labels:
            return operation((operator,), *pair)
        return operation((operator,), self.number(left, within), self.number(right, within))

    def _threshold(self, node: Node, text: Node, within: str | None) -> tuple[Variable, Variable]:
        """A variable and a quoted date or label, as numbers in their order."""
        variable, day = self.variable(node, within), date_in(str(self._text(text, within)))
        if day is not None:
            return self._dates(node, within), Constant(value=day.toordinal())
        if of_dates(variable) is not None:
            raise text.span.error('this is no date. Write it year first, as in "2020-03-15".')
        if variable.labels is None:
            raise text.span.error(f"{node} holds numbers. Compare it with a number, without quotes.")
        if not variable.ranked:
            raise node.span.error(
                f"the labels of {node} have no declared order. Make the column an ordered categorical, or list the "
                f"labels that you mean: {node} in [{text}, ...]."
            )
        return variable, Constant(value=self.value_of(variable, text, within))


def resolved(spec: Spec, node: Node, within: str | None) -> tuple[Node, str | None]:
    """What a chain of definitions comes to, and the last of them: there, its own name means the column."""
    while isinstance(node, Name) and node.name != within and node.name in spec.definitions:
        within = node.name
        node = spec.definitions[within].body
    return node, within


def code(variable: Variable, value: object) -> float:
    """A user's value as the variable holds it: a label becomes its position. Raises ValueError."""
    if variable.labels is not None:
        label = number_label(value) if isinstance(value, float) else str(value)
        label = label if label in variable.labels else label.removesuffix(" 00:00:00")
        if label not in variable.labels:
            raise ValueError(f"{label!r} is not one of its values. {suggestion(label, variable.labels)}")
        return float(variable.labels.index(label))
    try:
        return float(_TRUTH.get(str(value).lower(), str(value)))
    except ValueError:
        raise ValueError(f"it holds numbers, so {value!r} cannot be one of its values.") from None
