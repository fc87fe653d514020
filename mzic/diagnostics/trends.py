"""Whether the trends were parallel before the treatment started."""

import pandas as pd

from mzic.diagnostics.finding import Finding
from mzic.engine.scales import Scale
from mzic.results.placebo import placebo_table

_CHANCE = 0.05


def before_start(placebo: pd.DataFrame | str, scale: Scale) -> Finding:
    """`placebo` is what is kept of one, or why there is none."""
    if isinstance(placebo, str):
        return Finding([f"Trends not tested: {placebo} So nothing in the data speaks for parallel trends."])
    table = placebo_table(placebo, scale, 0.95)
    if not (chance := table["p_value"].iloc[-1]) < _CHANCE:
        return Finding([])
    worst = int(table["p_value"][:-1].argmin())
    period, category = table.index[worst]
    when = f"{-period} period{'s' * (period < -1)} before" if isinstance(period, int) else "on average before"
    warning = (
        f"Trends may not be parallel: the placebo test before the start has a joint p of {chance:.2g}. Chance alone "
        f"puts one study in {1 / _CHANCE:.0f} under {_CHANCE}, but a real gap would bias the estimate. The gap is "
        f"clearest {when} the start, where the placebo {scale.name} for {category} is {table.iloc[worst, 0]:.3g}. "
        "See whether the event study shows a drift or one stray period. For a drift, choose closer controls, or give "
        "`outcome ~` a trend by whichever column may drive it: for a column called size, size:C(time)."
    )
    return Finding([warning])
