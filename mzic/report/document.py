"""A fit on one HTML page that needs no other file, and shows no subject."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mzic.errors import SpecError
from mzic.estimation.state import FitState
from mzic.formula.spec import parse
from mzic.formula.syntax import Name
from mzic.report import html, summary
from mzic.report.assumptions import assumptions
from mzic.report.html import table, tag
from mzic.report.plain_words import reading, stands_out
from mzic.report.plots import plot, sensitivity_plot
from mzic.results.digest import Diagnostics, Digest, headed_tables
from mzic.results.effects import effects_table, modifiers
from mzic.results.estimates import Estimates
from mzic.results.output import check_target, write_text
from mzic.results.sensitivity import sensitivity_tables
from mzic.results.tables import tidy

Draw = Callable[..., str]
"""Takes a kind of plot and its options, and gives its HTML."""

_MOST_CURVES = 2
_OPTIONS = ("scale", "estimator", "cluster", "vcov", "weights")


@html.default_plot_settings()
def write_report(
    digest: Digest,
    estimates: Estimates,
    state: FitState | None,
    path: str | os.PathLike[str],
    inputs: Sequence[str],
    level: float,
) -> None:
    """`digest` is the fit as it would be saved, without ids. The live estimates and state serve only for plots."""
    if (suffix := check_target(path, inputs).suffix.lower()) in (".pdf", ".doc", ".docx", ".md", ".xlsx"):
        raise SpecError(f"a report is an HTML page, not {suffix}. Name it .html; a browser can print it as a PDF.")
    draw: Draw = partial(_drawn, plot, estimates, state)
    made = {"Seed": estimates.settings["seed"], "Versions": ", ".join(map(" ".join, estimates.versions.items()))}
    made["Options"] = ", ".join(f"{name}: {value}" for name, value in estimates.settings.items() if name in _OPTIONS)
    sections = {
        "In plain words": [
            html.alert("Read these warnings first", digest.diagnostics.warnings),
            html.prose(reading(estimates, level)),
        ],
        "Effects": _effects(estimates, draw, level),
        "Coefficients": _coefficients(digest, draw, level),
        "Hidden confounding": _sensitivity(estimates, level),
        "Data": _data(estimates, state, draw),
        "Diagnostics": _diagnostics(digest.diagnostics, draw),
        "Assumptions": [html.bullets(assumptions(estimates))],
        "Model": [tag("pre", estimates.spec), html.pairs(made)],
    }
    top = html.pairs(_treatment(estimates.spec) | summary.facts(estimates))
    text = html.document(summary.title(estimates), top, sections)
    write_text(path, text, inputs)


def _treatment(spec: str) -> dict[str, str]:
    """Its definition, and those that it names, such as a threshold."""
    definitions = parse(spec).definitions
    if "treat" not in definitions:
        return {}
    names = ["treat", *(node.name for node in definitions["treat"].body.walk() if isinstance(node, Name))]
    return {"Treatment": "; ".join(definitions[name].source for name in dict.fromkeys(names) if name in definitions)}


def _drawn(draw: Callable[..., Figure], *arguments: Any, **options: Any) -> str:
    """Nothing, for a plot that this fit refuses."""
    try:
        return html.picture(draw(*arguments, **options))
    except SpecError:
        return ""


def _marked(rows: pd.DataFrame, clear: pd.Series, level: float) -> str:
    cells = summary.readable(rows, level)
    cells[""] = ["*" * each for each in clear]
    key = "* Clear after Bonferroni's adjustment for the whole table. The intervals and p-values are not adjusted."
    return table(cells, clear) + tag("p", key) * bool(clear.any())


def _effects(estimates: Estimates, draw: Draw, level: float) -> list[str]:
    effects, heading = effects_table(estimates, level=level), summary.effects_heading(estimates)
    curves = (draw("effect", modifier=name, level=level) for name in _worth_a_curve(estimates)[:_MOST_CURVES])
    cells = _marked(effects.iloc[:, :4], stands_out(effects), level)
    return [draw("forest", level=level), tag("h3", heading), cells, *curves]


def _worth_a_curve(estimates: Estimates) -> list[str]:
    """The modifiers in the order of `effect ~`. The data have no say, or the report would show off chance."""
    known, layout = modifiers(estimates), estimates.layouts["effect"]
    parts = (part for factor in layout.factors for variable in factor.variables for part in variable.parts)
    names = {variable: name for name, variable in known.items()}
    return list(dict.fromkeys(names[part] for part in parts if part in names))


def _coefficients(digest: Digest, draw: Draw, level: float) -> list[str]:
    terms, scale = digest.estimates.tidy(level), digest.estimates.scale.coefficient
    words = f"The terms of the effect, as {scale}s. A constant is the effect with every modifier at 0 or its base."
    parts = [tag("p", words), draw("heatmap"), _marked(terms.drop(columns="statistic"), stands_out(terms), level)]
    if (visits := digest.nuisances.get("visit")) is not None:
        rates = tidy(visits.index, visits["estimate"].to_numpy(), visits["std_error"].to_numpy() ** 2, np.inf, level)
        cells = table(summary.readable(rates.drop(columns="statistic"), level))
        parts.append(html.folded("The model of visits: log rate ratios, clustered by subject", cells))
    return parts


def _sensitivity(estimates: Estimates, level: float) -> list[str]:
    try:
        at_strengths, tipping = sensitivity_tables(estimates, level=level)
    except SpecError as refusal:
        return [tag("p", f"Not assessed: {refusal}")]
    example = "0.1 means about 10% more" if estimates.scale.logarithmic else "it is in the outcome's units"
    example += ", for each unit of dose" * estimates.kind.continuous
    words = (
        "Suppose that the treated would have had different outcomes even if the treatment did nothing, for a reason "
        f"that the spec leaves out. That gap is the strength of the confounding: {example}. The table gives the "
        "strength that would bring each estimate to no effect, and the strength at which its "
        f"{100 * level:g}% interval would reach no effect (0 if it already does)."
    )
    if estimates.scale.logarithmic:
        words += (
            " An E-value is the least ratio by which a hidden factor would have to be tied to both the treatment and "
            "the outcome to do the same."
        )
    names = {
        "to_null": "strength to erase the estimate",
        "to_doubt": "strength to put it in doubt",
        "e_value": "E-value: estimate",
        "e_value_interval": "E-value: interval",
    }
    cells = tipping.map(lambda value: "" if pd.isna(value) else f"{value:z,.3f}").rename(columns=names)
    return [tag("p", words), table(cells), _drawn(sensitivity_plot, estimates, at_strengths)]


def _data(estimates: Estimates, state: FitState | None, draw: Draw) -> list[str]:
    absent = tag("p", "This report was made from a saved fit, which holds no data to plot.")
    notes = html.bullets(estimates.notes)
    return [*([draw("treatment"), draw("outcomes")] if state else [absent]), notes and tag("h3", "Notes") + notes]


def _diagnostics(found: Diagnostics, draw: Draw) -> list[str]:
    calm = "No check raised a warning, though no check can detect hidden confounding."
    tables = (html.folded(heading, table(cells)) for heading, cells in headed_tables(found))
    return [tag("p", "The warnings are at the top of the page." if found.warnings else calm), draw("overlap"), *tables]
