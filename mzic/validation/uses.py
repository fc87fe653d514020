"""What a spec's text says of columns that nobody has seen: their level, and their labels."""

from collections.abc import Iterable

from attrs import define, field

from mzic.formula.spec import OUTCOME_WORDS, Spec
from mzic.formula.syntax import HISTORY, Call, Chain, Name, Node, Text, is_word

KEYS = ("subject", "time", "region")

_OF_CALENDAR = ("lag", "rolling", "streak")
_OF_REGION = ("region_mean", "region_rate")
_KEEP_LABELS = ("C", "factor", "levels", "lag", "last")
_FLAGS = ("yes", "no", "true", "false")


@define
class Use:
    """Of one name."""

    assigns: bool = False
    """The treatment is defined from it."""
    confounds: bool = False
    """`treat ~` reads it."""
    lagged: bool = False
    remembered: bool = False
    """It stands inside a function of earlier visits."""
    current: bool = False
    """It stands outside every history function, or is used as a class."""
    labels: list[str] = field(factory=list)

    @property
    def is_category(self) -> bool:
        return self.remembered and not (self.current or self.labels)


@define
class Uses:
    """How some specs use each name."""

    names: dict[str, Use] = field(factory=dict)
    looks_back: bool = False
    personal: bool = False
    """Whether the treatment follows a subject's own history, so that it cannot be regional."""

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
        return uses

    def read(
        self, spec: Spec, node: Node, within: str | None, place: str, inside: frozenset[bool], seen: set[object]
    ) -> None:
        """`inside` has True within `lag`, `rolling` or `streak`, and False within another history function."""
        node, within = _resolved(spec, node, within)
        if (node, within, inside) in seen or is_word(node, "cat"):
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
            use.lagged |= True in inside
            use.remembered |= False in inside
            use.current |= not inside
        if isinstance(node, Call) and node.function in HISTORY:
            self.looks_back, inside = True, inside | {node.function in _OF_CALENDAR}
        if isinstance(node, Call | Chain):
            self._note_labels(spec, node, within)
        for child in node.children:
            self.read(spec, child, within, place, inside, seen)

    def _note_labels(self, spec: Spec, node: Call | Chain, within: str | None) -> None:
        """Text that is compared with a column, or is its default or reference, is one of its labels."""
        resolved = (_resolved(spec, child, within)[0] for child in node.children)
        texts = [each.value for each in resolved if isinstance(each, Text) and each.value.lower() not in _FLAGS]
        for child in node.arguments if isinstance(node, Call) else node.operands:
            if (column := _carrier(spec, child, within)) is not None:
                use = self._use(column)
                use.labels = list(dict.fromkeys([*use.labels, *texts]))
                use.current |= isinstance(node, Call) and node.function in ("C", "factor")

    def _use(self, name: Name) -> Use:
        return self.names.setdefault(name.name.casefold() if name.name.casefold() in KEYS else name.name, Use())


def _resolved(spec: Spec, node: Node, within: str | None) -> tuple[Node, str | None]:
    """What a chain of definitions comes to, and the last of them: there, its own name means the column."""
    while isinstance(node, Name) and node.name != within and node.name in spec.definitions:
        within = node.name
        node = spec.definitions[within].body
    return node, within


def _carrier(spec: Spec, node: Node, within: str | None) -> Name | None:
    """The column whose labels the node would have."""
    node, within = _resolved(spec, node, within)
    if isinstance(node, Call) and node.function in _KEEP_LABELS:
        return _carrier(spec, node.arguments[0], within)
    return node if isinstance(node, Name) and not is_word(node, "cat", *OUTCOME_WORDS) else None
