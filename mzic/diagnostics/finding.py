"""What one check of a fit gives back."""

import pandas as pd
from attrs import frozen


@frozen(eq=False)
class Finding:
    """Warnings in plain words, and the table that they rest on."""

    warnings: list[str]
    table: pd.DataFrame | None = None
