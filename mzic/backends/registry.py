"""What a user writes in `learners=`, to a learner."""

from collections.abc import Mapping
from numbers import Real

from mzic.backends.cox import Cox
from mzic.backends.gam import Gam
from mzic.backends.known import Known
from mzic.backends.lifelines_cox import Lifelines
from mzic.backends.protocol import Learner
from mzic.backends.pygam_gam import Pygam
from mzic.backends.scikit import Boosting, Wrapped
from mzic.errors import SpecError, listing, suggestion

DEFAULTS = {"treat": "gam", "visit": "cox", "outcome": "gam"}

_NAMED = {learner.name: learner for learner in (Gam(), Cox(), Pygam(), Lifelines(), Boosting())}


def resolve(learners: Mapping[str, object]) -> dict[str, Learner]:
    for role in learners:
        if role not in DEFAULTS:
            raise SpecError(f"learners= has no role {role!r}. {suggestion(role, DEFAULTS)}")
    return {role: _learner(role, learners.get(role, default)) for role, default in DEFAULTS.items()}


def _learner(role: str, given: object) -> Learner:
    names = [name for name, learner in _NAMED.items() if role in learner.roles]
    if isinstance(given, str):
        if given not in _NAMED:
            raise SpecError(f"there is no learner {given!r} for {role}. {suggestion(given, names)}")
        given = _NAMED[given]
    if isinstance(given, Learner):
        if role not in given.roles:
            raise SpecError(f"{given.name} cannot learn {role}. Choose from {listing(names)}, or pass an estimator.")
        return given
    if isinstance(given, Real):
        return Known(float(given))
    if isinstance(given, type):
        raise SpecError(f"the {role} learner is a class. Pass an instance: {given.__name__}().")
    if type(given).__module__.partition(".")[0] in ("pygam", "lifelines"):
        library = type(given).__module__.partition(".")[0]
        raise SpecError(f'{library} objects give biased nuisances as they come. Pass the name "{library}" instead.')
    # A stack has its methods only once it is fitted, but its class has them already.
    predicts = any(hasattr(each, name) for each in (given, type(given)) for name in ("predict", "predict_proba"))
    if not hasattr(given, "fit") or not predicts:
        raise SpecError(
            f"the {role} learner, of type {type(given).__name__}, needs fit(X, y) and predict(X). For values "
            'already computed, put them in a column and pass mzic.Known("column").'
        )
    return Wrapped(given)
