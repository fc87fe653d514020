"""The estimators. They solve one equation, and differ in which nuisances enter it."""

from attrs import frozen


@frozen
class Estimator:
    """Which nuisances enter the equation, by their formulas' names. One that does not has pi = 0, w = 1 or h = 0."""

    title: str
    needs: tuple[str, ...]
    optional: tuple[str, ...] = ()
    """Used if the spec has them."""
    pooled: bool = False
    """Whether the propensity is the share of treated visits. Otherwise, if it is not needed, it is 0."""
    rests_on: tuple[str, ...] = ()
    """The nuisances whose estimation the variance cannot ignore."""

    trends: bool = False
    """Whether it rests on parallel trends: the outcome model then has an effect for each unit and each period."""

    @property
    def orthogonal(self) -> bool:
        """Whether small errors in a nuisance leave the equation alone, as they do when it is doubly robust."""
        return {"treat", "outcome"} <= set(self.needs)


ESTIMATORS = {
    "dr": Estimator("doubly robust", ("treat", "visit", "outcome")),
    "weighting": Estimator("weighting only", ("treat", "visit")),
    "outcome": Estimator("outcome model only", ("outcome",), optional=("visit",), rests_on=("outcome",)),
    "naive": Estimator("naive, with no adjustment", (), pooled=True),
    "did": Estimator("difference in differences, not doubly robust", ("outcome",), rests_on=("outcome",), trends=True),
}
