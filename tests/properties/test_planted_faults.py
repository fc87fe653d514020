"""The checks can fail: each of these faults, planted in the product, is caught."""

import numpy as np
import pytest
from scipy.optimize import minimize

import mzic
from mzic.backends.cox import Cox, CoxFit
from mzic.backends.newton import Optimum
from mzic.engine.scales import Ratio
from mzic.engine.treatments import Treatment
from mzic.sample import history
from mzic.testing import assert_doubly_robust
from tests.properties.population import Population

pytestmark = pytest.mark.simulation

MODEL = mzic.Model("treat ~ heat", "visit ~ treat*age", "outcome ~ heat + age", "effect ~ cat + age")
REMEMBERING = MODEL.update("outcome ~ heat + age + last(total)")
WORLD = {"seed": 0, "subjects": 480, "periods": 60, "categories": 1, "visit_rate": 0.5}


def weights_not_inverted(patch):
    predict = CoxFit.predict
    patch.setattr(CoxFit, "predict", lambda self, task: -predict(self, task))


def sign_of_the_blip_flipped(patch):
    patch.setattr(Ratio, "blip_down", lambda _, outcome, effect: outcome * np.exp(effect))
    patch.setattr(Ratio, "derivative", lambda _, blipped: -blipped)


def h_fitted_on_treated_visits(patch):
    patch.setattr(Treatment, "reference", lambda _, treatment: treatment != 0)


def history_includes_today(patch):
    previous = history._previous
    patch.setattr(history, "_previous", lambda rows: previous(rows.earlier(-1)))


def efron_ties(patch, shrink=1):
    """The j-th of a period's d visits sees a risk set without j/d of those d. With `shrink=0` this is Breslow's."""

    def solve(_, of, free, evaluate, first):
        ((inputs, visited),) = of.tasks.only.risk.batches()
        columns, period = inputs.matrix()[:, free], inputs.rows.period
        counts, when = np.bincount(period, visited), np.sort(period[visited])
        gone = shrink * (np.arange(len(when)) - np.searchsorted(when, when)) / counts[when]

        def loss(coefficients):
            rate = np.exp(columns @ coefficients)
            sums = np.bincount(period, rate)[when] - gone * np.bincount(period, rate * visited)[when]
            expected = rate * (np.bincount(when, 1 / sums)[period] - visited * np.bincount(when, gone / sums)[period])
            return (np.log(sums).sum() - np.log(rate[visited]).sum()) / len(when), (expected - visited) @ columns / len(
                when
            )

        found = minimize(loss, np.zeros(free.sum()), jac=True).x if free.any() else np.zeros(0)
        return Optimum(found, evaluate(found).information, np.empty(0), True)

    patch.setattr(Cox, "solve", solve)


@pytest.mark.parametrize(
    ("plant", "model", "reason"),
    [
        # The enumerated population catches these three as well, and sooner.
        pytest.param(weights_not_inverted, MODEL, "outcome wrong: .* biased", marks=pytest.mark.slow),
        pytest.param(sign_of_the_blip_flipped, MODEL, "all right: .* biased", marks=pytest.mark.slow),
        pytest.param(h_fitted_on_treated_visits, MODEL, "weights wrong: .* biased", marks=pytest.mark.slow),
        (history_includes_today, REMEMBERING, "all right: .* biased"),
        (efron_ties, MODEL, "outcome wrong: .* biased"),
    ],
)
def test_sampled_worlds_catch(plant, model, reason, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=reason):
        assert_doubly_robust(model, replicates=20, replay=WORLD)


def test_the_same_world_passes_without_a_fault(monkeypatch):
    efron_ties(monkeypatch, shrink=0)
    assert_doubly_robust(REMEMBERING, replicates=20, replay=WORLD)


@pytest.mark.filterwarnings("ignore::mzic.MzicWarning")
@pytest.mark.parametrize(
    ("plant", "right"),
    [
        (weights_not_inverted, ("treat", "visit")),
        (sign_of_the_blip_flipped, ("treat", "visit", "outcome")),
        (h_fitted_on_treated_visits, ("outcome",)),
    ],
)
def test_the_enumerated_population_catches(plant, right, monkeypatch):
    population = Population()
    assert population.error(population.fit(right)) < 1e-8
    plant(monkeypatch)
    assert population.error(population.fit(right)) > 0.01
