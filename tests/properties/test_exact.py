"""Double robustness without sampling noise: on an enumerated population, the effect comes back to 1e-8.

The population is a weighted panel, so these also show that weights reach every nuisance and the equation.
"""

import numpy as np
import pytest

from tests.properties.population import EFFECTS, TREATMENTS, Population
from tests.properties.seeded import examples, given, st

pytestmark = pytest.mark.filterwarnings("ignore::mzic.MzicWarning")

WEIGHTS, OUTCOME = ("treat", "visit"), ("outcome",)
effects, seeds = st.sampled_from(list(EFFECTS)), st.integers(0, 2**32 - 1)
each_treatment = pytest.mark.parametrize("kind", TREATMENTS)
each_scale = pytest.mark.parametrize("scale", ["ratio", "difference"])


@each_treatment
@each_scale
@examples(8)
@given(effects, seeds, st.booleans())
def test_either_set_of_nuisances_is_enough(kind, scale, effect, seed, known):
    population = Population(kind, scale, effect, seed)
    assert population.error(population.fit(WEIGHTS, known)) < 1e-8
    assert population.error(population.fit(OUTCOME, known)) < 1e-8


@each_treatment
@each_scale
@pytest.mark.parametrize("right", [(), ("treat",), ("visit",)])
def test_less_is_not_enough(kind, scale, right):
    population = Population(kind, scale)
    assert population.error(population.fit(right)) > 1e-3


@each_treatment
@each_scale
@examples(3)
@given(effects, seeds)
def test_each_single_estimator_needs_only_its_own(kind, scale, effect, seed):
    population = Population(kind, scale, effect, seed)
    assert population.error(population.fit(WEIGHTS, estimator="weighting")) < 1e-8
    assert population.error(population.fit(OUTCOME, estimator="outcome")) < 1e-8


@each_treatment
@examples(6)
@given(effects, seeds, st.sampled_from([WEIGHTS, OUTCOME]))
def test_both_margins_are_doubly_robust(kind, effect, seed, right):
    population = Population(kind, "ratio", effect, seed)
    margins = population.fit(right).margins()
    assert population.error(margins, population.buying, "buying") < 1e-8
    assert population.error(margins, population.total - population.buying, "amount") < 1e-8


@each_treatment
@examples(6)
@given(effects, seeds, st.sampled_from(["treat", "outcome"]))
def test_the_effect_per_period_needs_the_visit_model_and_either_other(kind, effect, seed, other):
    population = Population(kind, "ratio", effect, seed)
    per_period, visits = population.fit(("visit", other)).per_period(), population.visits[:, np.newaxis]
    assert population.error(per_period, visits, "visits") < 1e-8
    assert population.error(per_period, population.total + visits, "per period") < 1e-8
