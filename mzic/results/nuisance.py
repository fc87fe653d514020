"""A fitted nuisance, as a user sees it."""

import numpy as np
import pandas as pd
from attrs import field, frozen

from mzic.arrays import Floats
from mzic.backends.nuisances import Learned
from mzic.errors import SpecError
from mzic.parallel import one_thread
from mzic.results import tables


def needs_data(what: str) -> SpecError:
    return SpecError(f"{what} needs the data, which a saved fit does not hold. Fit the model again.")


@frozen(eq=False)
class Nuisance:
    role: str
    learner: str
    _source: Learned | pd.DataFrame | None = field(repr=False)
    """The live fit, or the coefficients that were saved."""

    @property
    def predictions(self) -> Floats:
        """At each visit in the study, by subject and then time.

        For `treat`, the propensity (a column for each level but the reference) or the mean dose. For `visit`,
        the weights, with a mean of 1. For `outcome`, the mean without treatment, by category.
        """
        if not isinstance(self._source, Learned):
            raise needs_data("predictions")
        values = np.exp(self._source.predictions) if self.role == "visit" else self._source.predictions.copy()
        return values.T if self.role == "outcome" or len(values) > 1 else values[0]

    def tidy(self, level: float = 0.95, exponentiate: bool = False, adjust: str | None = None) -> pd.DataFrame:
        """The coefficients outside penalised smooths, with clustered errors: by subject, for `visit`."""
        table = self._coefficients()
        if table is None:
            raise SpecError(
                f"the {self.role} learner, {self.learner}, has no table of coefficients here. That takes "
                '"gam", "cox" or "lifelines", without cross-fitting, and clusters that hold the rows it learns from.'
            )
        if adjust == "max-t":
            raise SpecError('adjust="max-t" is for the effect\'s coefficients. Use "holm" or "bonferroni".')
        estimates, variances = table["estimate"].to_numpy(), table["std_error"].to_numpy() ** 2
        return tables.tidy(
            table.index, estimates, variances, np.inf, level=level, exponentiate=exponentiate, adjust=adjust
        )

    def _coefficients(self) -> pd.DataFrame | None:
        with one_thread():
            return self._source.table if isinstance(self._source, Learned) else self._source
