"""Spec text alone: what parses, and what is refused before any data are seen."""

import ast
from pathlib import Path

import pytest

import mzic
from mzic import Model, SpecError
from mzic.formula.spec import parse


def terms(formula):
    return [":".join(map(str, term)) or "1" for term in parse(f"outcome ~ {formula}").formulas["outcome"].terms]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a*b", "1 a b a:b"),
        ("a*(1 + b)", "1 a b a:b"),
        ("a:(1 + b)", "1 a a:b"),
        ("0 + a*(1 + b)", "a b a:b"),
        ("a - 1", "a"),
        ("-1 + a", "a"),
        ("0 + a + 1", "1 a"),
        ("a:b + b:a + a:a", "1 a a:b"),
        ("a/b", "1 a a:b"),
        ("(a + b)/c", "1 a b a:b:c"),
        ("(a + b + c)^2", "1 a b c a:b a:c b:c"),
        ("(a + b)**9", "1 a b a:b"),
        ("a*b*c - a:b:c - (a + b)", "1 c a:b a:c b:c"),
        ("a*b:c", "1 a b:c a:b:c"),
        ("s(a, by=g)", "1 g g:s(a)"),
        ("I(a^2) + I( a ** 2 )", "1 I(a^2)"),
    ],
)
def test_term_algebra(formula, expected):
    assert terms(formula) == expected.split()


def test_lines_comments_and_order():
    spread = Model("""
        effect ~ cat +   # a trailing operator
            male
        # a comment, and a blank line, inside a statement

            + `a # b`
        x = max(1,
                2)
            * 3
        y2 = (a
              and not b)
    """)
    assert spread == Model("y2 = a and not b", "x = max(1, 2) * 3\r\neffect ~ cat + male + `a # b`")
    assert Model(str(spread)) == spread
    assert hash(Model(str(spread))) == hash(spread)
    assert eval(repr(spread.update(learners={"treat": 0.5}))).learners == {"treat": 0.5}  # noqa: S307


def test_update_makes_a_copy():
    model = Model("k = 1", "treat = x > k", "treat ~ a", learners={"treat": "pygam"}, scale="difference")
    changed = model.update("k = 2", "visit ~ b", learners={"outcome": "boosting"})
    assert str(changed) == "k = 2\ntreat = x > k\n\ntreat ~ a\nvisit ~ b"
    assert (dict(changed.learners), changed.scale) == ({"treat": "pygam", "outcome": "boosting"}, "difference")
    assert str(model).startswith("k = 1")
    with pytest.raises(AttributeError):
        model.scale = "ratio"
    with pytest.raises(SpecError, match="circular"):
        model.update("k = treat")


@pytest.mark.parametrize(
    ("text", "marked", "message"),
    [
        ("outcome ~ a + age^2", "age^2", r"Write I\(age\^2\)"),
        ("outcome ~ (a + b)^1.5", "1.5", "whole number"),
        ("outcome ~ a + 2", "2", "inside I"),
        ("outcome ~ a > 2", ">", "comparison inside I"),
        ("outcome ~ a b", "b", "operator missing"),
        ("outcome ~ (a b)", "b", "operator missing"),
        ("outcome ~ a - b", "b", "not among the terms"),
        ("outcome ~ a*(0 + b)", "0", "outside all brackets"),
        ("outcome ~ 0", "0", "no term left"),
        ("outcome ~ (a + b", "(", "never closed"),
        ("outcome ~ a + b)", ")", "closes nothing"),
        ("outcome ~ a + * b", "*", "expected a name"),
        ("outcome ~ cat", "cat", "`effect ~` only"),
        ("effect ~ I(cat == 1)", "cat", "`effect ~` only"),
        ("outcome ~ lgo(a)", "lgo", "Did you mean 'log'"),
        ("outcome ~ log(a, b)", "b", "too many"),
        ("outcome ~ log(a b)", "b", "operator missing"),
        ("outcome ~ rolling(a)", "rolling(a)", "missing"),
        ("outcome ~ s(a, df=3)", "df", "unknown or repeated option"),
        ("outcome ~ te(a, b, c, d)", "d", "too many"),
        ("outcome ~ log(s(a))", "s(a)", "a smooth is a term"),
        ("outcome ~ a + (1 | g)", "|", "Random effects"),
        ("outcome ~ `a", "`", "Close the quotation"),
        ("outcomes ~ a", "outcomes", "Did you mean 'outcome'"),
        ("x = s(a)", "s(a)", "a smooth is a term"),
        ("x = dose(a)", "dose(a)", "declares the treatment"),
        ("x = a = 1", "=", "write `==`"),
        ("x = 1e999", "1e999", "too large"),
        ("outcome = a + b", "=", "Write `outcome ~"),
        ("x = ifelse(a, 1, 2)", "ifelse", "Write where"),
        ("time = 3", "time", "word of the language"),
        ("retail", "retail", "expected `name = expression`"),
        ("x = __import__('os')", "__import__", "unknown function"),
        ("x = a.b", ".", "backticks"),
        ("x = a[0]", "[", "did not expect"),
        ("x = a in [1, 2)", ")", "`]` is due"),
        ("x = a in [1, 2", "[", "Add a `]`"),
        ("x = a in (1, 2)", ",", "square brackets"),
        ("x = a in c(1, 2)", "c", "square brackets"),
        ("x = a %in% b", "%", "x in "),
        ("x = a %% 2", "%", "one %"),
        ("x = np.load(a)", "np.load", "unknown function"),
        ("x = np.lag(a)", "np.lag", "unknown function"),
        ("x = 2 * np.pi", "np.pi", "pi = 3.14"),
        ("x = tan(a)", "tan", r"sin\(x\) / cos"),
        ("x = mean(a)", "mean", "center"),
        ("outcome ~ a not in [1]", "not", "comparison inside I"),
        ("outcome ~ a % 2", "%", "arithmetic inside I"),
        ("outcome ~ ns(a, 3)", "ns", "write cr"),
        ("outcome ~ poly(a)", "poly(a)", "missing"),
        ("outcome ~ C(a, Treatment('b'))", "Treatment", "reference="),
        ("outcome ~ C(a, b)", "b", "Sum, Helmert"),
        ("effect ~ C(cat, Sum)", "C(cat, Sum)", "no contrasts"),
        ("outcome ~ I(scale(a)^2)", "scale(a)", "poly"),
        ("x = center(a)", "center(a)", "cannot be defined"),
        ("effect ~ offset(a)", "offset(a)", "`outcome ~` only"),
        ("treat ~ offset(a)", "offset(a)", "`outcome ~` only"),
        ("outcome ~ log(offset(a))", "offset(a)", "`outcome ~` only"),
        ("outcome ~ b*offset(a)", "offset(a)", "cannot be crossed"),
    ],
)
def test_a_refusal_marks_its_place(text, marked, message):
    with pytest.raises(SpecError, match=message) as caught:
        Model("first = 1", text)
    heading, line, caret = str(caught.value).splitlines()
    assert heading.startswith("line 2: ")
    assert line.strip() == text
    assert line[caret.index("^") : len(caret)] == marked


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = b + 1\nb = lag(c)\nc = a", "circular definition: a -> b -> c -> a"),
        ("a = 1\na = 2", "already on line 1"),
        ("treat ~ a +\nvisit ~ b", "line before end in an operator"),
        ("treat ~ a +", "the statement ends"),
        ("x = 1 # " + "a" * 100_000, "limit is 100,000"),
        ("x = " + "(" * 26 + "1" + ")" * 26, "nested more than 25"),
        ("x = " + "-" * 500 + "1", "nested more than 25"),
        ("\n".join(f"x{j} = x{j + 1}" for j in range(500)), "nests more than 100"),
        ("outcome ~ (" + " + ".join(f"x{j}" for j in range(30)) + ")^20", "limit of 1,000 terms"),
        ("outcome ~ " + ":".join(f"x{j}" for j in range(11)), "at most 10 variables"),
        (Path("retail.mzic"), "Model.read"),
        ("retail.mzic", "Model.read"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_other_refusals_and_limits(text, message):
    with pytest.raises(SpecError, match=message):
        Model(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reads_a_file_as_editors_save_it(encoding, tmp_path):
    path = tmp_path / "a.mzic"
    path.write_bytes("# café\r\neffect ~ größe\r\n".encode(encoding))
    assert Model.read(path) == Model("effect ~ größe")


@pytest.mark.parametrize(
    ("content", "message"), [(None, "cannot read"), (b"\n# caf\xe9", "line 2: this is not UTF-8"), (b"x ~ 1", "line 1")]
)
def test_a_bad_file_is_named(content, message, tmp_path):
    if content is not None:
        (tmp_path / "a.mzic").write_bytes(content)
    with pytest.raises(SpecError, match=message) as caught:
        Model.read(tmp_path / "a.mzic")
    assert "a.mzic" in str(caught.value)


def test_the_package_never_evaluates_text():
    calls = [
        node.func.id if isinstance(node.func, ast.Name) else getattr(node.func, "attr", None)
        for path in Path(mzic.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
    ]
    assert "isinstance" in calls
    assert not {"eval", "exec", "query"} & set(calls)
