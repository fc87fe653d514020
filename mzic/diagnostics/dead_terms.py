"""Terms that do not do what their writer meant: misread names, dead comparisons and levels that cannot be learned."""

from collections.abc import Iterable, Iterator

import numpy as np

from mzic.diagnostics.finding import Finding
from mzic.estimation.state import FitState
from mzic.formula.parser import COMPARISONS
from mzic.formula.syntax import SMOOTHS, Call, Chain, Node, is_word
from mzic.formula.variables import Level, Variable
from mzic.nuisances.unlearned import unlearned
from mzic.sample.observed import WORDS, Outcome, defined, misread_words
from mzic.sample.sample import Sample
from mzic.sample.timeline import Rows


def _reached(state: FitState) -> list[tuple[Node, str | None]]:
    return state.sample.bound.spec.reached([*state.nuisances, "effect"])


def names(state: FitState) -> Finding:
    """In a nuisance, `time` alone or in a smooth gives the same fit however the periods are numbered."""
    sample, used = state.sample, dict.fromkeys(state.options.cluster_names, False)
    modifiers = sample.bound.factors["effect"]
    for root, within in _reached(state):
        plain = within is None and root not in modifiers and _only_ranks(root)
        for word in (word for word in WORDS for node in root.walk() if is_word(node, word) and word != within):
            if word not in sample.bound.spec.definitions:
                used[word] = used.get(word, False) or not plain
    columns = sample.bound.columns(*state.nuisances, "effect")
    doubts = dict.fromkeys(column.table(sample.data).covariate(column.name).doubt for column in columns)
    return Finding([*misread_words(sample.data, used, values_matter=used.get("time", False)), *filter(None, doubts)])


def _only_ranks(node: Node) -> bool:
    wraps = isinstance(node, Call) and node.function in (*SMOOTHS, "C", "factor")
    return not any(part.children for part in (node.children if wraps else [node]))


def comparisons(state: FitState) -> Finding:
    sample, found = state.sample, {}
    for root, within in _reached(state):
        for node, guards in _comparisons(root, guards=False):
            test = sample.bound.binder.variable(node, within)
            seen = set() if sample.bound.reads_delay(test) else _outcomes_of(test, sample)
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


def _outcomes_of(test: Variable, sample: Sample) -> set[bool]:
    if test.level is Level.CONSTANT:
        return set()
    if test.level is Level.CALENDAR:
        return _seen(test, [sample.timeline.cells(np.flatnonzero(sample.bound.open))])
    if any(isinstance(leaf, Outcome) for leaf in test.leaves):
        return sample.shards.sum(lambda shard: _seen(test, [shard.spells.timeline.visits()]))
    return sample.shards.sum(
        lambda s: _seen(test, s.subject_periods() if test.level is Level.ROW else [s.spells.firsts()])
    )


def _seen(test: Variable, places: Iterable[Rows]) -> set[bool]:
    seen: set[bool] = set()
    for rows in places:
        values = np.where(defined(test, rows), rows.read(test), np.nan)
        seen |= {bool(each) for each in (0, 1) if (values == each).any()}
        if len(seen) > 1:
            break
    return seen


def levels(state: FitState) -> Finding:
    return Finding(unlearned(state.nuisances, state.root.equation))
