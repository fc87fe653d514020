"""A fit on one HTML page that needs no other file, and shows no subject."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from mzic.errors import SpecError
from mzic.formula.spec import parse
from mzic.formula.syntax import Name
from mzic.report import page
from mzic.report.assumptions import assumptions
from mzic.report.page import table, tag
from mzic.report.reading import reading, stands_out
from mzic.results import summary
from mzic.results.effects import modifiers
from mzic.results.evidence import Evidence
from mzic.results.output import check_target, write_text

if TYPE_CHECKING:
    from mzic.fit import Fit

_MOST_CURVES = 2
_OPTIONS = ("scale", "estimator", "cluster", "vcov", "weights")


def write_report(fit: "Fit", path: str | os.PathLike[str]) -> None:
    if (suffix := check_target(path, fit._inputs).suffix.lower()) in (".pdf", ".doc", ".docx", ".md", ".xlsx"):
        raise SpecError(f"a report is an HTML page, not {suffix}. Name it .html; a browser can print it as a PDF.")
    # As it would be saved: without ids, and with its averages worked out once.
    saved, record = fit._detached(), fit._record
    made = {"Seed": record.settings["seed"], "Versions": ", ".join(map(" ".join, record.versions.items()))}
    made["Options"] = ", ".join(f"{name}: {value}" for name, value in record.settings.items() if name in _OPTIONS)
    sections = {
        "In plain words": [
            page.alert("Read these warnings first", saved.diagnostics().warnings),
            page.prose(reading(saved)),
        ],
        "Effects": _effects(saved, fit),
        "Coefficients": _coefficients(saved),
        "Hidden confounding": _sensitivity(saved),
        "Data": _data(fit),
        "Diagnostics": list(_diagnostics(saved, fit)),
        "Assumptions": [page.bullets(assumptions(record))],
        "Model": [tag("pre", record.spec), page.pairs(made)],
    }
    text = page.document(summary.title(record), page.pairs(_treatment(record.spec) | summary.facts(record)), sections)
    write_text(path, text, fit._inputs)


def _treatment(spec: str) -> dict[str, str]:
    """Its definition, and those that it names, such as a threshold."""
    definitions = parse(spec).definitions
    if "treat" not in definitions:
        return {}
    names = ["treat", *(node.name for node in definitions["treat"].body.walk() if isinstance(node, Name))]
    return {"Treatment": "; ".join(definitions[name].source for name in dict.fromkeys(names) if name in definitions)}


def _drawn(draw: Callable[[], Figure]) -> str:
    """Nothing, for a plot that this fit refuses."""
    try:
        return page.picture(draw())
    except SpecError:
        return ""


def _marked(estimates: pd.DataFrame, clear: pd.Series) -> str:
    cells = summary.readable(estimates)
    cells[""] = ["*" * each for each in clear]
    key = "* Clear after Bonferroni's adjustment for the whole table. The intervals and p-values are not adjusted."
    return table(cells, clear) + tag("p", key) * bool(clear.any())


def _effects(saved: "Fit", fit: "Fit") -> list[str]:
    record, effects = saved._record, saved.effects()
    curves = (_drawn(partial(fit.plot, "effect", modifier=name)) for name in _worth_a_curve(saved)[:_MOST_CURVES])
    heading = summary.effects_heading(record)
    return [_drawn(saved.plot), tag("h3", heading), _marked(effects.iloc[:, :4], stands_out(effects)), *curves]


def _worth_a_curve(fit: "Fit") -> list[str]:
    """The modifiers in the order of `effect ~`. The data have no say, or the report would show off chance."""
    known, layout = modifiers(fit._record), fit._record.layouts["effect"]
    parts = (part for factor in layout.factors for variable in factor.variables for part in variable.parts)
    names = {variable: name for name, variable in known.items()}
    return list(dict.fromkeys(names[part] for part in parts if part in names))


def _coefficients(fit: "Fit") -> list[str]:
    terms, scale = fit.tidy(), "log ratios" if fit._record.ratios else "differences"
    parts = [
        tag(
            "p", f"The terms of the effect, as {scale}. A constant is the effect with every modifier at 0 or its base."
        ),
        _drawn(partial(fit.plot, "heatmap")),
        _marked(terms.drop(columns="statistic"), stands_out(terms)),
    ]
    with suppress(KeyError, SpecError):
        rates = summary.readable(fit.nuisances["visit"].tidy().drop(columns="statistic"))
        parts.append(page.folded("The model of visits: log rate ratios, clustered by subject", table(rates)))
    return parts


def _sensitivity(fit: "Fit") -> list[str]:
    try:
        found = fit.sensitivity()
    except SpecError as refusal:
        return [tag("p", f"Not assessed: {refusal}")]
    example = "0.1 means about 10% more" if fit._record.ratios else "it is in the outcome's units"
    example += ", for each unit of dose" * (fit._record.settings["treatment"] == "dose")
    words = (
        "Suppose that the treated would have had different outcomes even if the treatment did nothing, for a reason "
        f"that the spec leaves out. That gap is the strength of the confounding: {example}. The table gives the "
        "strength that would bring each estimate to no effect, and the strength at which its 95% interval would reach "
        "no effect (0 if it already does)."
    )
    if fit._record.ratios:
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
    cells = found.tipping.map(lambda value: "" if pd.isna(value) else f"{value:z,.3f}").rename(columns=names)
    return [tag("p", words), table(cells), _drawn(found.plot)]


def _data(fit: "Fit") -> list[str]:
    parts = [_drawn(partial(fit.plot, kind)) for kind in ("treatment", "outcomes")]
    if not isinstance(fit._source, Evidence):
        parts = [tag("p", "This report was made from a saved fit, which holds no data to plot.")]
    notes = page.bullets(fit._record.notes)
    return [*parts, notes and tag("h3", "Notes") + notes]


def _diagnostics(saved: "Fit", fit: "Fit") -> Iterator[str]:
    found = saved.diagnostics()
    calm = "No check raised a warning, though no check can detect hidden confounding."
    yield tag("p", "The warnings are at the top of the page." if found.warnings else calm)
    yield _drawn(partial(fit.plot, "overlap"))
    for heading, cells in found._sections():
        yield page.folded(heading, table(cells))
