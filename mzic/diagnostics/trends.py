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
        f"Trends not parallel: the treated moved apart before they started (joint p = {chance:.2g}), so the estimate "
        f"may be biased. The placebo {scale.name} for {category} is {table.iloc[worst, 0]:.3g} {when} the start. See "
        'fit.plot("event"). Choose closer controls, or add what drives the trend to `outcome ~`, as in x:C(time).'
    )
    return Finding([warning])
