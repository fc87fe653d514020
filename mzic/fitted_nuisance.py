"""A fitted nuisance, as a user sees it."""

import numpy as np
import pandas as pd
from attrs import field, frozen

from mzic.arrays import Floats
from mzic.errors import SpecError, needs_data
from mzic.nuisances.base import NuisanceFit
from mzic.parallel import one_thread
from mzic.results import tables


@frozen(eq=False)
class Nuisance:
    """One of `Fit.nuisances`: the propensity, the visit weights or the outcome model."""

    role: str
    learner: str
    _source: NuisanceFit | pd.DataFrame | None = field(repr=False)
    """The live fit, or the coefficients that were saved."""

    @property
    def predictions(self) -> Floats:
        """At each visit in the study, by subject and then time.

        For `treat`, the propensity (a column for each level but the reference) or the mean dose. For `visit`,
        the weights, with a mean of 1. For `outcome`, the mean without treatment, by category.
        """
        if not isinstance(self._source, NuisanceFit):
            raise needs_data("predictions")
        return self._source.shown()

    def tidy(self, level: float = 0.95, exponentiate: bool = False, adjust: str | None = None) -> pd.DataFrame:
        """The coefficients outside penalised smooths, with clustered errors: by subject, for `visit`."""
        with one_thread():
            table = self._source.table if isinstance(self._source, NuisanceFit) else self._source
        if table is None:
            raise SpecError(
                f"the {self.role} learner, {self.learner}, has no table of coefficients here. That takes "
                '"gam", "cox" or "lifelines", an outcome per visit, no cross-fitting, and clusters '
                "that hold the rows it learns from."
            )
        if adjust == "max-t":
            raise SpecError('adjust="max-t" is for the effect\'s coefficients. Use "holm" or "bonferroni".')
        estimates, variances = table["estimate"].to_numpy(), table["std_error"].to_numpy() ** 2
        return tables.tidy(table.index, estimates, variances, np.inf, level, exponentiate, adjust)
