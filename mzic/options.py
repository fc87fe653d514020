"""The options of a fit, checked."""

from collections.abc import Collection
from numbers import Integral

from attrs import fields_dict, frozen

from mzic.engine.estimators import ESTIMATORS, Estimator
from mzic.engine.variance import VARIANCES, Sandwich
from mzic.errors import SpecError, suggestion


def choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SpecError(f"{option}={value!r} is not known. {suggestion(value, choices)}")


def whole(option: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise SpecError(f"{option} must be a whole number of at least {least}, not {value!r}.")


@frozen
class Options:
    estimator: str = "dr"
    cluster: str | None = None
    vcov: str = "jackknife"
    folds: int | None = None
    seed: int = 0

    def __attrs_post_init__(self) -> None:
        choice("estimator", self.estimator, ESTIMATORS)
        choice("vcov", self.vcov, VARIANCES)
        whole("seed", self.seed, 0)
        if self.folds is not None:
            whole("folds", self.folds, 1)
        if not isinstance(self.cluster, str | None):
            raise SpecError(f"cluster must be one name, not {type(self.cluster).__name__}. Put it in a column.")

    @classmethod
    def of(cls, given: dict[str, object]) -> "Options":
        """From the `**fit_options` of a function that fits many times."""
        for name in given:
            choice("the option name", name, fields_dict(cls))
        return cls(**given)  # type: ignore[arg-type]

    @property
    def method(self) -> Estimator:
        return ESTIMATORS[self.estimator]

    @property
    def variance(self) -> Sandwich:
        return VARIANCES[self.vcov]
