"""The syntax tree of a spec, and the functions it may call."""

from collections.abc import Iterator

from attrs import field, frozen

from mzic.errors import SpecError


@frozen
class Span:
    """A stretch of one line of a spec."""

    number: int
    line: str
    start: int
    stop: int

    def error(self, message: str) -> SpecError:
        skip = max(self.start - 80, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.line[skip : self.start + 80]).rstrip()
        caret = " " * (self.start - skip) + "^" * min(max(self.stop - self.start, 1), 80)
        return SpecError(f"line {self.number}: {message}\n    {shown}\n    {caret}")


NOWHERE = Span(0, "", 0, 0)
"""The place of what stands on no line of the spec."""


@frozen(cache_hash=True)
class Node:
    """Nodes are equal when they say the same thing, wherever they were written."""

    span: Span = field(eq=False, repr=False)

    @property
    def children(self) -> tuple["Node", ...]:
        return ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


@frozen(cache_hash=True)
class Number(Node):
    value: float

    def __str__(self) -> str:
        return number_label(self.value)


@frozen(cache_hash=True)
class Text(Node):
    value: str

    def __str__(self) -> str:
        return f"'{self.value}'" if '"' in self.value else f'"{self.value}"'


@frozen(cache_hash=True)
class Name(Node):
    name: str
    quoted: bool = False
    """Backticks turn a word of the language, such as `total`, into the column of that name."""

    def __str__(self) -> str:
        return f"`{self.name}`" if self.quoted else self.name


@frozen(cache_hash=True)
class Word(Node):
    """The name of some contrasts, as in `C(x, Sum)`. It is never looked up among columns or definitions."""

    word: str

    def __str__(self) -> str:
        return self.word


@frozen(cache_hash=True)
class Items(Node):
    """A list in square brackets."""

    items: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.items

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self.items))}]"


@frozen(cache_hash=True)
class Prefix(Node):
    operator: str
    operand: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.operand,)

    def __str__(self) -> str:
        return f"{self.operator}{' ' * (self.operator == 'not')}{_bracketed(self.operand)}"


@frozen(cache_hash=True)
class Chain(Node):
    """Operands joined by operators of one precedence. A flat chain keeps long sums from nesting."""

    operands: tuple[Node, ...]
    operators: tuple[str, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands

    def __str__(self) -> str:
        joints = ["", *(op if op in ("^", ":") else f" {op} " for op in self.operators)]
        return "".join(joint + _bracketed(each) for joint, each in zip(joints, self.operands, strict=True))


@frozen(cache_hash=True)
class Call(Node):
    function: str
    arguments: tuple[Node, ...]
    options: tuple[tuple[str, Node], ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return (*self.arguments, *(value for _, value in self.options))

    def option(self, name: str) -> Node | None:
        return dict(self.options).get(name)

    def __str__(self) -> str:
        parts = [*map(str, self.arguments), *(f"{name}={value}" for name, value in self.options)]
        return f"{self.function}({', '.join(parts)})"


def _bracketed(node: Node) -> str:
    return f"({node})" if isinstance(node, Chain | Prefix) else str(node)


def number_label(value: float) -> str:
    """A number as people write it: `3`, not `3.0`."""
    return repr(float(value) + 0.0).removesuffix(".0")


def is_word(node: Node, *words: str) -> bool:
    """Whether the node is one of these words of the language, and not a column in backticks."""
    return isinstance(node, Name) and not node.quoted and node.name in words


@frozen
class Signature:
    usage: str
    least: int
    most: int
    options: tuple[str, ...] = ()
    positional: int = 0
    """How many of the options may follow the arguments without their names."""
    required: tuple[str, ...] = ()


HISTORY = {
    "lag": Signature("lag(x, k=1, default=)", 1, 1, ("k", "default"), 1),
    "rolling": Signature("rolling(x, k, default=)", 1, 1, ("k", "default"), 1, ("k",)),
    "streak": Signature("streak(x)", 1, 1),
    "last": Signature("last(e, where=, default=)", 1, 1, ("where", "default"), 1),
    "past_mean": Signature("past_mean(e, window=, default=)", 1, 1, ("window", "default"), 1),
    "past_sum": Signature("past_sum(e, window=, default=)", 1, 1, ("window", "default"), 1),
    "past_count": Signature("past_count(window=, default=)", 0, 0, ("window", "default"), 1),
    "gap": Signature("gap(default=)", 0, 0, ("default",)),
    "region_mean": Signature("region_mean(e, window=1, default=)", 1, 1, ("window", "default"), 1),
    "region_rate": Signature("region_rate(window=1, default=)", 0, 0, ("window", "default"), 1),
}
SMOOTHS = {name: Signature(f"{name}(x, ..., k=, by=), of up to 3 variables", 1, 3, ("k", "by")) for name in ("s", "te")}
TREATMENTS = {name: Signature(f"{name}(x, reference=)", 1, 1, ("reference",), 1) for name in ("dose", "levels")}
_BOUNDS = ("lower_bound", "upper_bound")
BASES = {
    "poly": Signature("poly(x, degree)", 1, 1, ("degree",), 1, ("degree",)),
    "bs": Signature(
        "bs(x, df=, knots=, degree=3, lower_bound=, upper_bound=)", 1, 1, ("df", "knots", "degree", *_BOUNDS), 1
    ),
    **{
        name: Signature(f"{name}(x, df=, knots=, lower_bound=, upper_bound=)", 1, 1, ("df", "knots", *_BOUNDS), 1)
        for name in ("cr", "cc")
    },
    **{name: Signature(f"{name}(x)", 1, 1) for name in ("scale", "center")},
}
CONTRASTS = {"Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Diff": "diff", "Poly": "poly", "SAS": "SAS"}
"""Each with the name that follows `contr.` in formulaic."""
CATEGORICALS = {
    name: Signature(f'{name}(x), {name}(x, reference="label") or {name}(x, Sum)', 1, 2, ("reference",))
    for name in ("C", "factor")
}
DATE_PARTS = {name: Signature(f"{name}(date)", 1, 1) for name in ("weekday", "month", "year")}
GAPS = {"missing": Signature("missing(x)", 1, 1), "coalesce": Signature("coalesce(x, value, ...)", 2, 50)}
ARITHMETIC = {
    **{
        name: Signature(f"{name}(x)", 1, 1)
        for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "floor", "sin", "cos")
    },
    "round": Signature("round(x, digits=0)", 1, 1, ("digits",), 1),
    **{name: Signature(f"{name}(a, b, ...)", 2, 50) for name in ("min", "max")},
    "where": Signature("where(condition, if_true, if_false)", 3, 3),
}
FUNCTIONS = {
    **ARITHMETIC,
    **{name: Signature(f"{name}(x)", 1, 1) for name in ("I", "offset")},
    "cut": Signature("cut(x, [18, 40, 65])", 2, 2),
    **CATEGORICALS,
    **DATE_PARTS,
    **GAPS,
    **BASES,
    **HISTORY,
    **SMOOTHS,
    **TREATMENTS,
}
