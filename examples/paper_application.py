"""The tables and the figure of the paper's application, on simulated data: its own are not public.

    python examples/paper_application.py

Prints the effect, intensity and threshold tables, and writes heatmap.png and report.html here.
"""

import numpy as np
import pandas as pd

import mzic

THRESHOLDS = [-40, -42.5, -47.5, -50]


def cells(table: pd.DataFrame) -> pd.Series:
    """Estimate, standard error and p-value, with a mark on those that pass Bonferroni's threshold."""
    marks = np.where(table["p_value"] < 0.05 / len(table), "*", " ")
    text = [
        f"{row.estimate:z.2f} ({row.std_error:.2f}) {'<0.001' if row.p_value < 0.001 else f'{row.p_value:6.3f}'}{mark}"
        for row, mark in zip(table.itertuples(), marks, strict=True)
    ]
    return pd.Series(text, table.index.rename(None))


def show(heading: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{heading}\n{table.to_string()}")


def main() -> None:
    world = mzic.simulate.retail()
    fit = world.model.fit(world.panel)
    effect = cells(fit.tidy())
    print(f"Each cell is an estimate, its standard error and its p-value. * marks p < 0.05 / {len(effect)}.")

    slopes = {"constant": "", "hday": ":hday", "D_lkdn": ":D_lkdn"}
    own = {title: {name: effect[f"cat[{name}]{slope}"] for name in world.outcomes} for title, slope in slopes.items()}
    show("Effect of low mobility on spending (log ratios), by category", pd.DataFrame(own))
    show("Modifiers that the categories share", effect[~effect.index.str.startswith("cat[")])

    swept = mzic.sweep(world.model, world.panel, {"threshold": THRESHOLDS})
    columns = {f"mobility < {threshold}": cells(each.tidy()) for threshold, each in swept.fits.items()}
    show("The effect at other thresholds", pd.DataFrame(columns))

    rates = fit.nuisances["visit"].tidy()
    show(f"Intensity of visits (log rate ratios); * marks p < 0.05 / {len(rates)}", cells(rates))

    fit.plot("heatmap").savefig("heatmap.png", dpi=150)
    fit.report("report.html")
    print("\nWrote heatmap.png and report.html.")


if __name__ == "__main__":
    main()
