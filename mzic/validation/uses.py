"""What a spec's text says of columns that nobody has seen: their level, their labels and their gaps."""

from collections.abc import Iterable

from attrs import define, field

from mzic.formula.binding import resolved
from mzic.formula.labels import date_in
from mzic.formula.spec import OUTCOME_WORDS, Spec
from mzic.formula.syntax import DATE_PARTS, GAPS, HISTORY, Call, Chain, Items, Name, Node, Number, Text, is_word

KEYS = ("subject", "time", "region")

_OF_CALENDAR = ("lag", "rolling", "streak")
_OF_REGION = ("region_mean", "region_rate")
_KEEP_LABELS = ("C", "factor", "levels", "lag", "last", "coalesce")
_FLAGS = ("yes", "no", "true", "false")
_ORDERINGS = {"<", "<=", ">", ">="}


@define
class Use:
    """Of one name."""

    assigns: bool = False
    """The treatment is defined from it."""
    confounds: bool = False
    """`treat ~` reads it."""
    explains: bool = False
    """`outcome ~` reads it."""
    lagged: bool = False
    remembered: bool = False
    """It stands inside a function of earlier visits."""
    current: bool = False
    """It stands outside every history function, or is used as a class."""
    labels: list[str] = field(factory=list)
    ranked: bool = False
    """It is compared by `<` or the like."""
    has_parts: bool = False
    """Its weekday, month or year is taken."""
    gaps: bool = False

    @property
    def dated(self) -> bool:
        return self.has_parts or (self.ranked and any(map(date_in, self.labels)))

    @property
    def labelled(self) -> bool:
        return bool(self.labels) or self.dated

    @property
    def is_category(self) -> bool:
        return self.remembered and not (self.current or self.labelled or self.gaps)


@define
class Uses:
    """How some specs use each name."""

    names: dict[str, Use] = field(factory=dict)
    looks_back: bool = False
    personal: bool = False
    """Whether the treatment follows a subject's own history, so that it cannot be regional."""
    compared: list[list[Use]] = field(factory=list)
    """Columns that are compared with each other. If one holds dates, all do."""

    @classmethod
    def of(cls, specs: Iterable[Spec]) -> "Uses":
        uses = cls()
        for spec in specs:
            if "treat" in spec.definitions:
                uses.read(spec, spec.definitions["treat"].body, "treat", "treat =", frozenset(), set())
            else:
                uses.names["treat"] = Use(assigns=True, current=True)
            for role, formula in spec.formulas.items():
                for node in dict.fromkeys(node for term in formula.terms for node in term):
                    uses.read(spec, node, None, role, frozenset(), set())
        for group in uses.compared * 2:
            if any(use.dated for use in group):
                labels = list(dict.fromkeys(label for use in group for label in use.labels))
                for use in group:
                    use.has_parts, use.labels = True, labels
        return uses

    def read(
        self, spec: Spec, node: Node, within: str | None, place: str, inside: frozenset[bool], seen: set[object]
    ) -> None:
        """`inside` has True within `lag`, `rolling` or `streak`, and False within another history function."""
        node, within = resolved(spec, node, within)
        if (node, within, inside) in seen or is_word(node, "cat", *["delay"] * (spec.lags is not None)):
            return
        seen.add((node, within, inside))
        if (is_word(node, *OUTCOME_WORDS) and False not in inside) or (
            isinstance(node, Call) and node.function in HISTORY and node.function not in _OF_CALENDAR + _OF_REGION
        ):
            self.personal |= place in ("treat", "treat =")
        if isinstance(node, Name) and not is_word(node, *OUTCOME_WORDS):
            use = self._use(node)
            use.assigns |= place == "treat ="
            use.confounds |= place == "treat"
            use.explains |= place == "outcome"
            use.lagged |= True in inside
            use.remembered |= False in inside
            use.current |= not inside
        if isinstance(node, Call) and node.function in HISTORY:
            self.looks_back, inside = True, inside | {node.function in _OF_CALENDAR}
        if isinstance(node, Call | Chain):
            self._note_labels(spec, node, within)
        if isinstance(node, Call) and node.function in GAPS:
            for each in node.arguments[:-1] or node.arguments:
                if isinstance(column := resolved(spec, each, within)[0], Name) and not is_word(column, *OUTCOME_WORDS):
                    self._use(column).gaps = True
        for child in node.children:
            self.read(spec, child, within, place, inside, seen)

    def _note_labels(self, spec: Spec, node: Call | Chain, within: str | None) -> None:
        """Text that is compared with a column, or is its default or reference, is one of its labels."""
        children = [resolved(spec, child, within) for child in node.children]
        found = [
            resolved(spec, each, inner)[0]
            for child, inner in children
            for each in (child.items if isinstance(child, Items) else (child,))
        ]
        texts = [each.value for each in found if isinstance(each, Text) and each.value.lower() not in _FLAGS]
        ranks, uses = isinstance(node, Chain) and not _ORDERINGS.isdisjoint(node.operators), []
        for child in node.arguments if isinstance(node, Call) else node.operands:
            if (column := _carrier(spec, child, within)) is not None:
                uses.append(use := self._use(column))
                use.ranked |= ranks
                use.has_parts |= isinstance(node, Call) and node.function in DATE_PARTS
                use.labels = list(dict.fromkeys([*use.labels, *texts]))
                use.current |= isinstance(node, Call) and node.function in ("C", "factor")
        self.compared += [uses] * (ranks and len(uses) > 1)
        # A year that is compared with a date's must be among the dates.
        years = [f"{each.value:.0f}-07-01" for each in found if isinstance(each, Number) and 1700 < each.value < 2200]
        for child, inner in children if isinstance(node, Chain) else ():
            is_year = isinstance(child, Call) and child.function == "year"
            if is_year and (column := _carrier(spec, child.children[0], inner)) is not None:
                self._use(column).labels += years

    def _use(self, name: Name) -> Use:
        return self.names.setdefault(name.name.casefold() if name.name.casefold() in KEYS else name.name, Use())


def _carrier(spec: Spec, node: Node, within: str | None) -> Name | None:
    """The column whose labels the node would have."""
    node, within = resolved(spec, node, within)
    if isinstance(node, Call) and node.function in _KEEP_LABELS:
        return _carrier(spec, node.arguments[0], within)
    return node if isinstance(node, Name) and not is_word(node, "cat", *OUTCOME_WORDS) else None
