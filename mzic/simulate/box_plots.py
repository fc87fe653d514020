"""The paper's figure: how each estimator's errors spread about zero."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


def box_plots(estimates: pd.DataFrame) -> Figure:
    # The variance method changes no estimate, so each is drawn once.
    rows = estimates.drop_duplicates(["model", "estimator", "seed", "term"])
    errors = (rows["estimate"] - rows["truth"]).groupby([rows["model"], rows["estimator"], rows["term"]])
    models, estimators, terms = (rows[name].unique() for name in ("model", "estimator", "term"))
    across = 1 if len(models) < 3 else 2
    down, step = -(-len(models) // across), 0.8 / len(estimators)
    width = max(4.5, 1 + len(terms) * (0.2 + 0.12 * len(estimators)))
    figure = Figure(figsize=(across * width, 1.6 + 2.3 * down), layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    samples, handles = dict(iter(errors)), {}
    for number, (model, axes) in enumerate(zip(models, panels, strict=False)):
        for j, estimator in enumerate(estimators):
            drawn = axes.boxplot(
                [np.asarray(samples.get((model, estimator, term), [])) for term in terms],
                positions=np.arange(len(terms)) + (j + 0.5) * step - 0.4,
                widths=0.8 * step,
                patch_artist=True,
                manage_ticks=False,
                boxprops={"facecolor": f"C{j}", "linewidth": 0.6},
                whiskerprops={"linewidth": 0.6},
                capprops={"linewidth": 0.6},
                medianprops={"color": "black"},
                flierprops={"marker": ".", "markersize": 2, "markeredgecolor": f"C{j}"},
            )
            handles[estimator] = drawn["boxes"][0]
        axes.axhline(0, color="grey", linewidth=0.8, zorder=0)
        axes.set_xticks(range(len(terms)), terms, rotation=45, ha="right", rotation_mode="anchor", parse_math=False)
        axes.tick_params(labelbottom=number + across >= len(models))
        axes.set_xlim(-0.6, len(terms) - 0.4)
        axes.set_title(model if len(models) > 1 else "", fontsize="medium", parse_math=False)
    for unused in panels[len(models) :]:
        unused.remove()
    figure.supylabel("estimate minus truth", fontsize="medium")
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=len(handles), frameon=False)
    return figure
