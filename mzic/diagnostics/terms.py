"""Terms that do not do what their writer meant: misread names, dead comparisons and levels that cannot be learned."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from mzic.backends.unlearned import unlearned
from mzic.diagnostics.finding import Finding
from mzic.formula.parser import COMPARISONS
from mzic.formula.spec import OUTCOME_WORDS
from mzic.formula.syntax import SMOOTHS, Call, Chain, Node, is_word
from mzic.formula.variables import Level, Variable
from mzic.panel.data import Data
from mzic.results.evidence import Evidence
from mzic.sample.history import earlier_columns
from mzic.sample.sample import Study
from mzic.sample.timeline import Rows
from mzic.sample.variables import Column, Outcome, defined, shadowed

_WORDS = {
    "time": "the period's number, from 1",
    "region": "the panel's regions",
    "subject": "the panel's subjects",
    "y": "each category's own outcome",
    "total": "the sum of a visit's outcomes",
    "zeros": "a visit's share of categories at 0",
}


def _reached(evidence: Evidence) -> list[tuple[Node, str | None]]:
    return evidence.study.bound.spec.reached([*evidence.learned, "effect"])


def names(evidence: Evidence) -> Finding:
    """In a nuisance, `time` alone or in a smooth gives the same fit however the periods are numbered."""
    study, used = evidence.study, dict.fromkeys(evidence.options.cluster_names, False)
    modifiers = study.bound.factors["effect"]
    for root, within in _reached(evidence):
        plain = within is None and root not in modifiers and _only_ranks(root)
        for word in (word for word in _WORDS for node in root.walk() if is_word(node, word) and word != within):
            if word not in study.bound.spec.definitions:
                used[word] = used.get(word, False) or not plain
    variables = study.bound.variables(*evidence.learned, "effect")
    columns = (
        leaf for each in variables for leaf in (*each.leaves, *earlier_columns(each)) if isinstance(leaf, Column)
    )
    doubts = dict.fromkeys(column.table(study.data).covariate(column.name).doubt for column in columns)
    return Finding([*misread_words(study.data, used, values_matter=used.get("time", False)), *filter(None, doubts)])


def _only_ranks(node: Node) -> bool:
    wraps = isinstance(node, Call) and node.function in (*SMOOTHS, "C", "factor")
    return not any(part.children for part in (node.children if wraps else [node]))


def misread_words(data: Data, words: Iterable[str], *, values_matter: bool = True) -> list[str]:
    """Warnings for the words of the language that hide a column of the user's, or its values."""
    found = []
    for word in (each for each in words if each in _WORDS):
        if (table := shadowed(word, data)) is not None and (word in OUTCOME_WORDS or word in data.keys):
            found.append(
                f"Misread name: {word} means {_WORDS[word]}, and not the column {word!r} of the {table}. For "
                f"the column, write `{word}` in backticks, or rename it."
            )
        own_values = word == "time" and data.keys.get(word, "").strip().casefold() == word and values_matter
        numbers = pd.api.types.is_numeric_dtype(data.periods)
        if own_values and numbers and not np.array_equal(data.periods, np.arange(1, len(data.periods) + 1)):
            found.append(
                f"Misread name: time means the period's number, 1 to {len(data.periods)}, and not the values of the "
                f"column 'time', {data.periods[0]} to {data.periods[-1]}. For those, write `time` in backticks."
            )
    return found


def comparisons(evidence: Evidence) -> Finding:
    study, found = evidence.study, {}
    for root, within in _reached(evidence):
        for node, guards in _comparisons(root, guards=False):
            seen = _outcomes_of(study.bound.binder.variable(node, within), study)
            if seen == {False} or (seen == {True} and not guards):
                found[node] = (
                    f"Dead comparison: `{node}` is {'always' if True in seen else 'never'} true in the study, so it "
                    f"does nothing. Check its value and units, or remove it."
                    + " time is the period's number, from 1."
                    * any(is_word(each, "time") for each in node.walk())
                )
    return Finding(list(found.values()))


def _comparisons(node: Node, *, guards: bool) -> Iterator[tuple[Node, bool]]:
    """Each comparison, and whether it only guards something else. A guard may well be always true."""
    if isinstance(node, Chain) and node.operators[0] in COMPARISONS:
        yield node, guards
    tests: tuple[Node | None, ...] = node.operands if isinstance(node, Chain) and node.operators[0] == "and" else ()
    if isinstance(node, Call):
        tests = node.arguments[:1] if node.function == "where" else (node.option("where"),)
    for child in node.children:
        yield from _comparisons(child, guards=child in tests)


def _outcomes_of(test: Variable, study: Study) -> set[bool]:
    if test.level is Level.CONSTANT:
        return set()
    places: Iterable[Rows]
    if test.level is Level.CALENDAR:
        places = [study.timeline.cells(np.flatnonzero(study.bound.open))]
    elif any(isinstance(leaf, Outcome) for leaf in test.leaves):
        places = [study.timeline.visits()]
    else:
        places = study.periods() if test.level is Level.ROW else [study.spells.firsts()]
    seen: set[bool] = set()
    for rows in places:
        values = np.where(defined(test, rows), rows.read(test), np.nan)
        seen |= {bool(each) for each in (0, 1) if (values == each).any()}
        if len(seen) > 1:
            break
    return seen


def levels(evidence: Evidence) -> Finding:
    equation = evidence.root.equation
    return Finding(unlearned(evidence.learned, equation.residual, equation.weights))
