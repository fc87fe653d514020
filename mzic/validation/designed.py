"""The true model of an invented study: strong confounding, informative visits and a clear effect, within the spec."""

import numpy as np
from attrs import evolve

from mzic.arrays import Floats
from mzic.engine.scales import Scale
from mzic.errors import SpecError
from mzic.estimation.blip_design import per_visit
from mzic.sample.inputs import Inputs, layout_at
from mzic.sample.risk import visit_layout
from mzic.sample.sample import Sample
from mzic.validation.invention import Recipe
from mzic.validation.shapes import REACH, shape_of, varied
from mzic.validation.true_model import CERTAIN, Predictor, TrueModel, blip_spanned, effect_predictor, spanned

_LIKELIEST_VISIT = 0.85
"""In the pilot. The rest of the way to 1 is room for rows that the pilot did not have."""


def designed(noise: Sample, pilot: Sample, recipe: Recipe, multiplies: bool) -> TrueModel:
    """`noise` gives the outcomes' size and the doses' range. `pilot` shows how the history variables are spread."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return _true_model(noise, pilot, recipe, multiplies)
    except FloatingPointError:
        raise SpecError(
            "check() cannot simulate this spec: a term or the dose is too large, or varies too little, to compute "
            "with. Rescale it, or pass a panel."
        ) from None


def _true_model(noise: Sample, pilot: Sample, recipe: Recipe, multiplies: bool) -> TrueModel:
    unit = float(noise.shards.only.outcomes[noise.shards.only.outcomes > 0].mean())
    never_zero, size = np.asarray(noise.shards.only.outcomes.min(axis=1) > 0), 1.0 if multiplies else unit
    visit, level = _visit(pilot, recipe) if "visit" in pilot.bound.spec.formulas else (None, 0.0)
    # With a dose, the chance of buying would not be logistic once the dose is averaged out.
    on_buying = multiplies and not never_zero.any() and not pilot.bound.kind.continuous
    return TrueModel(
        treat=_treat(noise, pilot, recipe.seed),
        dose_noise=0.7 * float(noise.assignments.only.values.std()),
        dose_centre=float(pilot.shards.only.received.mean()),
        visit=visit,
        baseline=np.full(pilot.timeline.periods, level),
        outcome=_outcome(pilot, recipe.seed, unit, never_zero.astype(float), multiplies),
        effect=_effect(pilot, recipe.seed, size, on_buying),
        multiplies=multiplies,
        noise=np.full(len(never_zero), 0.5 * size),
        shock=np.full(len(never_zero), 0.1 * size * pilot.bound.regional),
        ceiling=np.full(len(never_zero), 100 * unit),
    )


def _treat(noise: Sample, pilot: Sample, seed: int) -> Predictor:
    inputs = Inputs(layout_at(pilot, "treat", pilot.assigned_rows), pilot.assigned_rows.rows.only)
    shape = shape_of(inputs, pilot.bound, seed)[:, None]
    if pilot.bound.kind.continuous:
        target = noise.assignments.only.values.mean() + 0.4 * noise.assignments.only.values.std() * shape
    else:
        target = shape * np.linspace(1, 0.5, len(pilot.treatment.arms) - 1)
    coefficients = spanned(inputs.matrix(), target)
    return Predictor.of([inputs.layout], [coefficients], np.zeros((1, target.shape[1])), inputs.rows)


def _visit(pilot: Sample, recipe: Recipe) -> tuple[Predictor, float]:
    """The predictor, and the log baseline rate."""
    inputs = Inputs(visit_layout(pilot), next(pilot.shards.only.subject_periods()))
    matrix = inputs.matrix()
    coefficients = spanned(matrix - matrix.mean(axis=0), shape_of(inputs, pilot.bound, recipe.seed)[:, None])
    values = matrix @ coefficients
    room = np.log(_LIKELIEST_VISIT / recipe.visit_rate)
    strength = min(0.5, room / max(values.max() - values.mean(), 1e-9))
    predictor = Predictor.of([inputs.layout], [strength * coefficients], np.zeros((1, 1)), inputs.rows)
    return predictor, float(np.log(recipe.visit_rate) - strength * values.mean())


def _outcome(pilot: Sample, seed: int, unit: float, never_zero: Floats, multiplies: bool) -> Predictor:
    inputs, coefficients = Inputs(layout_at(pilot, "outcome", pilot.visits), pilot.visits.rows.only), []
    odds = 0.7 + 0.6 * varied(len(never_zero), seed)
    for k, sometimes_zero in enumerate(1 - never_zero):
        own = evolve(inputs, category=k)
        shape = shape_of(own, pilot.bound, seed)
        chance = (odds[k] + 0.5 * shape) * sometimes_zero * multiplies
        amount = np.log(unit) + 0.4 * shape if multiplies else unit * (1 + 0.5 * shape)
        coefficients.append(spanned(own.matrix(), np.column_stack([chance, amount])))
    offset = np.column_stack([CERTAIN * never_zero + odds * (not multiplies), 0 * odds])
    return Predictor.of([inputs.layout] * len(odds), coefficients, offset, pilot.visits.rows.only)


def _effect(pilot: Sample, seed: int, size: float, on_buying: bool) -> Predictor:
    layout, effect = (blip := per_visit(pilot, Scale())).layout, blip.parts.only.blip
    exposures, categories, _ = effect.places.shape
    shapes = np.array(
        [shape_of(Inputs(layout, pilot.visits.rows.only, k), pilot.bound, seed) for k in range(categories)]
    )
    own = 1 + 0.4 * varied(categories * exposures, seed).reshape(categories, 1, exposures)
    if pilot.bound.kind.continuous:
        size /= 2 * pilot.shards.only.received.std()
    total = size * own * (0.3 + 0.12 * shapes[..., None])
    # It is nowhere positive, so no chance of buying can pass 1.
    buying = blip_spanned(effect, -0.15 * own * (1 + shapes[..., None] / REACH) * on_buying)
    return effect_predictor(layout, effect, buying, blip_spanned(effect, total) - buying, pilot.visits.rows.only)
