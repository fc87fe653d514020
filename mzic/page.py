"""Headings, sentences and tables as one piece of text, which a notebook shows as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape

import pandas as pd

_WIDTH = 100

Section = tuple[str, pd.DataFrame | Sequence[str]]
"""A heading, over a table of text or a list of sentences."""


class Page(str):
    """Text that shows itself unquoted at a prompt, and as HTML in a notebook."""

    html: str

    @classmethod
    def of(cls, title: str, facts: dict[str, str], sections: Sequence[Section]) -> "Page":
        margin = max(map(len, facts), default=0) + 2
        text = [title, "=" * len(title), *(_wrapped(value, name.ljust(margin)) for name, value in facts.items())]
        left = 'style="text-align:left"'
        rows = (f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in facts.items())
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
        page.html = f"<div>{''.join(html)}</div>"
        return page

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def _wrapped(text: str, lead: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)


def _aligned(table: pd.DataFrame) -> str:
    keys = [["", *map(str, table.index.get_level_values(j))] for j in range(table.index.nlevels)]
    cells = [[str(name), *map(str, column)] for name, column in table.items()]
    padded = [[each.ljust(max(map(len, column))) for each in column] for column in keys]
    padded += [[each.rjust(max(map(len, column))) for each in column] for column in cells]
    return "\n".join("  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True))
