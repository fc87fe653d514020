"""A fit on one screen, as text and as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from mzic.engine.estimators import ESTIMATORS
from mzic.errors import counted
from mzic.results.record import Record

_WIDTH = 100

Section = tuple[str, pd.DataFrame | Sequence[str]]
"""A heading, over a table of text or a list of sentences."""


class Page(str):
    """Text that shows itself unquoted at a prompt, and as HTML in a notebook."""

    _html: str

    @classmethod
    def of(cls, title: str, facts: dict[str, str], sections: Sequence[Section]) -> "Page":
        margin = max(map(len, facts), default=0) + 2
        text = [
            title,
            "=" * len(title),
            *(_wrapped(value, name.ljust(margin)) for name, value in facts.items()),
        ]
        rows = (
            f'<tr><th style="text-align:left">{escape(k)}</th><td style="text-align:left">{escape(v)}</td></tr>'
            for k, v in facts.items()
        )
        html = [f"<h3>{escape(title)}</h3><table>{''.join(rows)}</table>"]
        for heading, body in sections:
            if not len(body):
                continue
            text += ["", heading]
            html.append(f"<h4>{escape(heading)}</h4>")
            if isinstance(body, pd.DataFrame):
                text.append(_aligned(body))
                html.append(body.to_html(border=0, index_names=False))
            else:
                text += [_wrapped(line, "  - ") for line in body]
                html.append(f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in body)}</ul>")
        page = cls("\n".join(text))
        page._html = f"<div>{''.join(html)}</div>"
        return page

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _wrapped(text: str, lead: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)


def _aligned(table: pd.DataFrame) -> str:
    keys = [["", *map(str, table.index.get_level_values(j))] for j in range(table.index.nlevels)]
    cells = [[str(name), *map(str, column)] for name, column in table.items()]
    padded = [[each.ljust(max(map(len, column))) for each in column] for column in keys]
    padded += [[each.rjust(max(map(len, column))) for each in column] for column in cells]
    return "\n".join("  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True))


def summary_of(record: Record, effects: pd.DataFrame, terms: pd.DataFrame, warnings: Sequence[str]) -> Page:
    scale = "log ratios" if record.ratios else "differences"
    sections: list[Section] = [
        (effects_heading(record), readable(effects.iloc[:, :4])),
        (f"Coefficients ({scale})", readable(terms.drop(columns="statistic"))),
        ("Warnings", warnings),
        ("Notes", record.notes),
    ]
    return Page.of(title(record), facts(record), sections)


def title(record: Record) -> str:
    view = {"margins": "on buying at all, and on the amount", "per period": "per subject-period"}
    return f"Effect of treatment {view.get(record.view, 'per visit')}"


def facts(record: Record) -> dict[str, str]:
    counts, settings = record.counts, record.settings
    treated = "" if settings["treatment"] == "dose" else f" ({counts['treated visits']:,} treated)"
    learners = ", ".join(f"{role}: {name}" for role, name in record.learners.items())
    visits = counted(counts["visits"], "visit") + treated
    return {
        "Study": ", ".join(counted(counts[f"{noun}s"], noun) for noun in ("subject", "region", "period")),
        "Data": f"{counted(counts['subject-periods'], 'subject-period')}, {visits}",
        "Estimator": ESTIMATORS[settings["estimator"]].title + f" ({learners})" * bool(learners),
        "Variance": f"{counted(counts['clusters'], 'cluster')} by {settings['cluster']}; {settings['variance']}",
    }


def effects_heading(record: Record) -> str:
    kind = "Ratios" if record.ratios else "Differences"
    return {
        "binary": f"{kind} by category, averaged over the treated visits",
        "levels": f"{kind} to treat = {record.settings['reference']}, averaged over each level's visits",
        "dose": f"{kind} per unit of dose, averaged over all visits",
    }[record.settings["treatment"]]


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as text, with the interval in one column and enough decimals for its width."""
    widths = (table["conf_high"] - table["conf_low"]).to_numpy()
    widths = widths[np.isfinite(widths) & (widths > 0)]
    decimals = int(np.clip(1 - np.floor(np.log10(widths.min())), 3, 8)) if len(widths) else 3

    def number(value: float) -> str:
        return "" if np.isnan(value) else f"{value:z,.{decimals}f}" if abs(value) < 1e9 else f"{value:.2e}"

    plain = table.drop(columns=["conf_low", "conf_high", "p_value"]).map(number)
    ends = zip(table["conf_low"], table["conf_high"], strict=True)
    plain["95% interval"] = ["" if np.isnan(low) else f"[{number(low)}, {number(high)}]" for low, high in ends]
    plain["p"] = ["" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in table["p_value"]]
    return plain
