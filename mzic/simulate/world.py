"""A simulated study: its tables, the model that suits it and the effect it was made with."""

from collections.abc import Mapping
from functools import cached_property

import attrs
import pandas as pd

from mzic.model import Model
from mzic.panel.panel import Panel


@attrs.frozen(eq=False, repr=False)
class World:
    """A study whose effect is known.

    Attributes:
        tables: The `"visits"`, `"calendar"` and `"subjects"` frames. Their keys are the columns `subject`,
            `time` and `region`; every other column of the visits is an outcome category.
        truth: The true coefficients, named and ordered as `fit.coef` has them.
        model: A model that estimates them consistently.
    """

    tables: Mapping[str, pd.DataFrame]
    truth: pd.Series
    model: Model

    @property
    def outcomes(self) -> list[str]:
        """The names of the outcome categories."""
        return [name for name in self.tables["visits"].columns if name not in ("subject", "time")]

    @cached_property
    def panel(self) -> Panel:
        """The tables, ready to fit. Built on first use."""
        tables = self.tables
        return Panel(tables["visits"], tables["calendar"], tables["subjects"], outcomes=self.outcomes)

    def __repr__(self) -> str:
        subjects, visits = len(self.tables["subjects"]), len(self.tables["visits"])
        return f"<World: {subjects:,} subjects, {visits:,} visits, {len(self.truth)} terms>"
