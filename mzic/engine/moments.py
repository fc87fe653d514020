"""What the engine needs of an estimating equation. `solve` and the variances take any object that has it."""

from collections.abc import Iterator, Sequence
from typing import Protocol, TypeVar

from attrs import frozen

from mzic.arrays import Floats
from mzic.engine.clusters import Clusters


class Evaluation(Protocol):
    """An estimating function U at one psi. It is a sum over clusters: U = sum of U_g, and J = sum of J_g."""

    @property
    def psi(self) -> Floats: ...

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def value(self) -> Floats:
        """U(psi), which is 0 at the estimate."""

    @property
    def jacobian(self) -> Floats:
        """J = -dU/dpsi."""

    def scores(self, clusters: Clusters) -> Floats:
        """U_g, clusters by terms, with the nuisances taken as known."""

    def jacobians(self, clusters: Clusters) -> Iterator[tuple[slice, Floats]]:
        """J_g, for as many clusters at a time as fit in bounded memory."""


@frozen(eq=False)
class Metric:
    """Measures a step d in psi as sqrt(d' M d), so that no tolerance depends on the units of a term."""

    matrix: Floats
    longest_step: float


At_co = TypeVar("At_co", bound=Evaluation, covariant=True)


class Moments(Protocol[At_co]):
    """Moment conditions E[U(psi)] = 0, with as many conditions as terms."""

    def metric(self) -> Metric:
        """Raises EstimationError if the data cannot identify a term."""

    def at(self, psi: Floats) -> At_co: ...
