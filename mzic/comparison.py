"""Several fits side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mzic.errors import SpecError
from mzic.estimation.rows import as_rows
from mzic.fit import Fit, analysis_of
from mzic.parallel import one_thread
from mzic.sample.shard import Shard


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """One column a fit. The rows are each nuisance's held-out loss, then the estimates and their errors.

    The losses come from fitting each nuisance again on the same five folds of clusters. Lower is better.
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits)) if isinstance(fits, Sequence) else {}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise SpecError('compare() takes fits by name, as in compare({"gam": first, "boosting": second}).')
    for setting in ("scale", "per", "cluster"):
        if len({analysis_of(fit).estimates.settings.get(setting) for fit in named.values()}) > 1:
            raise SpecError(f"the fits differ in {setting}, so their losses cannot be compared. Give them the same.")
    states, columns = [analysis_of(fit).state("compare()") for fit in named.values()], {}
    for (name, fit), state in zip(named.items(), states, strict=True):
        if state.sample.shards.sum(_checksum) != states[0].sample.shards.sum(_checksum):
            raise SpecError(
                f"fit {name!r} has other visits, outcomes or treatment than the first, so their losses cannot be "
                "compared. Fit one panel, and give history functions a default= so that no spec leaves visits out."
            )
        with one_thread():
            # Parallel trends has no learner to choose.
            rows = None if state.options.method.trends else as_rows(state)
            losses = {role: each.held_out_loss(rows.root) for role, each in rows.nuisances.items()} if rows else {}
        columns[name] = {"held-out loss": pd.Series(losses, dtype=float), "estimate": fit.coef, "std_error": fit.se}
    parts = ("held-out loss", "estimate", "std_error")
    tables = {part: pd.concat({name: each[part] for name, each in columns.items()}, axis=1) for part in parts}
    return pd.concat(tables, names=["quantity", "term"])


def _checksum(shard: Shard) -> int:
    """Of the visits' outcomes and treatment, such that its sum is the same however they are sharded."""
    rows = pd.util.hash_pandas_object(
        pd.DataFrame(np.column_stack([shard.outcomes.T + 0.0, shard.received])), index=False
    )
    return int((rows.to_numpy() >> np.uint64(32)).sum())
