"""Lets the other categories be fitted when one has too few purchases for its own terms."""

import re

from attrs import evolve

from mzic.errors import EstimationError, listing, terms_blamed
from mzic.estimation.options import Options
from mzic.estimation.pipeline import Steps, estimate
from mzic.estimation.question import Question
from mzic.estimation.state import FitState
from mzic.formula.spec import Spec
from mzic.formula.syntax import is_word
from mzic.panel.data import Data
from mzic.results.estimates import Estimates


def estimate_what_can_be(question: Question, data: Data, options: Options, steps: Steps) -> tuple[Estimates, FitState]:
    """If categories share a term, leaving one out would change the others' estimates, so then none is left out."""
    errors, warnings = list[EstimationError](), []
    while True:
        try:
            estimates, state = estimate(question, data, options, steps)
            break
        except EstimationError as error:
            errors.append(error)
            terms = [re.sub(r"^treat\[.*?\]:", "", term) + ":" for term in terms_blamed(error)]
            lost = [name for name in data.categories if any(term.startswith(f"cat[{name}]:") for term in terms)]
            if not lost or len(lost) == len(data.categories) or not _separate(question.spec):
                raise errors[0 if lost else -1] from errors[0 if lost else -1].__cause__
            data = data.without(lost)
            cause = str(error).partition(". ")[0]
            warnings.append(
                f"Category left out: the rows for {listing(lost)} are missing, since {cause}. The other categories' "
                "effects are as they would have been, and `(all)` is their total. Merge rare categories to keep them."
            )
    return evolve(estimates, every_category=data.every_category), evolve(state, left_out=tuple(warnings))


def _separate(spec: Spec) -> bool:
    """Whether every term of the effect is a category's own. One without `cat` is, if it is there with `cat` too."""
    terms = [
        (any(is_word(x, "cat") for x in term), frozenset(x for x in term if not is_word(x, "cat")))
        for term in spec.formulas["effect"].terms
    ]
    return all((True, others) in terms for _, others in terms)
