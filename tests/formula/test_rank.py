"""Which factors get contrasts, against formulaic."""

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula

import mzic
from mzic.formula.rank import full_rank
from tests import small


def by_formulaic(terms, categorical):
    frame = pd.DataFrame({f"x{j}": pd.Categorical(["a", "b"]) if c else [1.0, 2.0] for j, c in enumerate(categorical)})
    formula = Formula([":".join(f"x{j}" for j in term) or "1" for term in terms], _ordering="none")
    structure = formula.get_model_matrix(frame, output="numpy", context={}).model_spec.structure
    for term, row in zip(terms, structure, strict=True):
        found = [{int(each.factor.expr[1:]): each.reduced for each in scoped.factors} for scoped in row.scoped_terms]
        yield [[(j, each[j]) for j in term if j in each] for each in found]


def test_the_columns_are_formulaics_in_its_order(count=40):
    random = np.random.default_rng(0)
    for _ in range(count):
        drawn = (random.permutation(5)[: random.integers(6)].tolist() for _ in range(random.integers(1, 7)))
        terms, categorical = list({frozenset(term): term for term in drawn}.values()), random.random(5) < 0.8
        assert list(full_rank(terms, categorical)) == list(by_formulaic(terms, categorical))


def test_a_term_of_ten_factors_is_laid_out_or_refused():
    assert [len(each) for each in full_rank([range(10)], [True] * 10)] == [1]
    visits, calendar, subjects = small.tables()
    subjects = subjects.assign(**{f"f{j}": np.roll(subjects.tier, j) for j in range(10)})
    with pytest.raises(mzic.SpecError, match="59,049 columns"):
        small.model("outcome ~ " + ":".join(f"f{j}" for j in range(10))).fit(small.panel_of(visits, calendar, subjects))
