"""Other readings of a fit, each with coefficients and a covariance of its own from the joint influence."""

import numpy as np
from attrs import evolve

from mzic.arrays import Floats, Ints
from mzic.backends.cox import CoxFit
from mzic.backends.known import Known
from mzic.engine.variance import Sandwich
from mzic.errors import SpecError, listing
from mzic.results.evidence import Evidence, Influence
from mzic.results.record import Addend, Quantity, Record
from mzic.sample.clusters import Clusters


def margins(record: Record, evidence: Evidence) -> tuple[Record, Influence]:
    """The same equation on 1{Y > 0} gives the effect on buying at all. The amount is what is left of psi."""
    _refuse_unless_plain_ratio(record, "margins()")
    if record.settings.get("confounding", "0") != "0":
        raise SpecError(
            "margins() cannot be combined with sensitivity(): the confounding has no split. Use the fit itself."
        )
    if "outcome" in evidence.learned and isinstance(evidence.learned["outcome"].plan.learner, Known):
        raise SpecError("margins() cannot be combined with Known outcome values: it must learn the chance of buying.")
    buying = evidence.again(evidence.study.of_buying())._data("margins()")
    size = len(record.names)
    own, whole = (each.influence(evidence.clusters, evidence.options.variance) for each in (buying, evidence))
    estimates = np.r_[buying.root.psi, record.estimates - buying.root.psi]

    # A category that is bought at every visit has a buying effect of exactly 0, not of 0 up to rounding.
    exact = np.abs(np.hstack([own, whole - own])).max(axis=0) < 1e-8 * np.tile(np.abs(whole).max(axis=0), 2)
    estimates[exact & (np.abs(estimates) < 1e-8)] = 0

    def influence(clusters: Clusters, variance: Sandwich) -> Floats:
        first = buying.influence(clusters, variance)
        return np.where(exact, 0, np.hstack([first, evidence.influence(clusters, variance) - first]))

    quantities = []
    for quantity in record.quantities:
        first = quantity.addends[0]
        second = evolve(first, places=first.places + size)
        for part, addends in {"total": (first, second), "buying": (first,), "amount": (second,)}.items():
            quantities.append(Quantity({**quantity.keys, "part": part}, quantity.block, addends))
    note = (
        "The amount is a description, not an effect on a fixed group: the treatment may change who buys, and so "
        "whose amounts are averaged."
    )
    found = buying.learned["outcome"].notes if "outcome" in buying.learned else ()
    view = evolve(
        record,
        names=tuple(f"{part}:{name}" for part in ("buying", "amount") for name in record.names),
        terms=tuple(f"{part}:{term}" for part in ("buying", "amount") for term in record.terms),
        estimates=estimates,
        covariance=evidence.covariance(influence),
        constant=None,
        quantities=tuple(quantities),
        view="margins",
        notes=tuple(dict.fromkeys((*record.notes, *found, note))),
    )
    return view, influence


def per_period(record: Record, evidence: Evidence) -> tuple[Record, Influence]:
    """The log ratio per subject-period is x'psi + (v(L, a) - v(L, reference))'gamma."""
    _refuse_unless_plain_ratio(record, "per_period()")
    cox = _visit_model(evidence)
    study, treated = evidence.study, cox.risk_set.layout.each_column(cox.risk_set.involves_treat)
    layout = cox.risk_set.layout.only(cox.risk_set.involves_treat)
    kept = cox.free[treated]
    places: Ints = np.where(kept, len(record.names) + np.cumsum(kept) - 1, -1)
    places = np.tile(places, (len(record.categories), 1))

    quantities = []
    for quantity in record.quantities:
        exposed = study.arms[0] + 1 if study.bound.kind == "dose" else study.arms[quantity.block + 1]
        visits = tuple(
            Addend("visit", places, sign, {"treat": float(a)}) for sign, a in ((1, exposed), (-1, study.arms[0]))
        )
        parts = {"per period": (*quantity.addends, *visits), "per visit": quantity.addends, "visits": visits}
        quantities += [Quantity({**quantity.keys, "part": part}, quantity.block, each) for part, each in parts.items()]
    titles = [block.title for block in layout.blocks for _ in block.names]

    def influence(clusters: Clusters, variance: Sandwich) -> Floats:
        of_visits = cox.spread(clusters.without_gaps() if variance.ordered else clusters)
        return np.hstack([evidence.influence(clusters, variance), of_visits[:, treated[cox.free]]])

    note = (
        "The effect per period assumes that `visit ~` is right and causal too: it must hold every common cause of "
        "treatment and visits. Double robustness does not protect the part due to visits."
    )
    view = evolve(
        record,
        names=(
            *record.names,
            *(f"visit:{name}" for name, used in zip(layout.names, kept, strict=True) if used),
        ),
        terms=(*record.terms, *(f"visit:{title}" for title, used in zip(titles, kept, strict=True) if used)),
        estimates=np.r_[record.estimates, cox.coefficients[treated & cox.free]],
        covariance=evidence.covariance(influence),
        constant=None if record.constant is None else np.r_[record.constant, np.zeros(kept.sum())],
        layouts={**record.layouts, "visit": layout},
        quantities=tuple(quantities),
        view="per period",
        notes=(*record.notes, note),
    )
    return view, influence


def _refuse_unless_plain_ratio(record: Record, view: str) -> None:
    if not record.ratios:
        raise SpecError(f'{view} cannot be combined with scale="difference": only a ratio splits into factors.')
    if record.view != "per visit":
        raise SpecError(f"{view} cannot be combined with the {record.view} view. Call it on the fit itself.")


def _visit_model(evidence: Evidence) -> CoxFit:
    """The fitted Cox model, if it says what the treatment does to visits."""
    refusal = "per_period() cannot be combined with"
    if "visit" not in evidence.learned:
        raise SpecError(f"{refusal} a fit that has no visit model. If every period is a visit, the fit is per period.")
    cox = evidence.learned["visit"].fits[0]
    if not isinstance(cox, CoxFit):
        raise SpecError(f'{refusal} this visit learner. It needs "cox" or "lifelines", without cross-fitting.')
    if cox.with_baseline:
        raise SpecError(
            f"{refusal} a treatment that the baseline rate absorbs. With one region, or the same treatment "
            "everywhere, its effect on visits cannot be told from that of time."
        )
    treated = cox.risk_set.layout.each_column(cox.risk_set.involves_treat)
    if not (treated & cox.free).any():
        raise SpecError(f"{refusal} a `visit ~` that has no estimable term in treat. Add treat to it.")
    # A visit model that is shared between fits has the variables of the first.
    bound = cox.risk_set.study.bound
    variables = [(f.name, v) for f in cox.risk_set.layout.factors for v in f.variables]
    if indirect := [name for name, v in variables if bound.involves_treat(v) and bound.treat not in v.parts]:
        raise SpecError(f"{refusal} {listing(indirect)} in `visit ~`, which bypasses treat. Write it with treat.")
    study = evidence.study
    curved = [
        f.name
        for f in cox.risk_set.layout.factors
        if any(map(bound.involves_treat, f.variables)) and (f.knots or f.variables != (bound.treat,))
    ]
    low, high = study.assigned.min(), study.assigned.max()
    if bound.kind == "dose" and curved and not low <= study.arms[0] <= high - 1:
        raise SpecError(
            f"{refusal} {listing(curved)} in `visit ~` and a reference of {study.arms[0]:g}: it compares one unit "
            f"above that with it, and doses run from {low:g} to {high:g}. Set reference= in dose()."
        )
    seen = cox.risk_set.visits.design.gram(np.ones(len(evidence.study.visits))).diagonal() > 0
    if (aliased := treated & ~cox.free & seen).any():
        names = [name for name, each in zip(cox.risk_set.layout.names, aliased, strict=True) if each]
        raise SpecError(f"{refusal} aliased terms of `visit ~`: {listing(names)}. Remove them.")
    return cox
