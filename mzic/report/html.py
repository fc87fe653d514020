"""The pieces of an HTML page. Each takes plain text, and escapes it."""

import base64
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure

_MOST_ROWS = 2_000

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 56rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { line-height: 1.2 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc } h3 { margin: 1.5rem 0 .4rem }
h2, h3 { break-after: avoid } img, tr { break-inside: avoid }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.2rem } a { color: #005f96 }
img { display: block; max-width: 100%; margin: 1.2rem 0 }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .1rem 1.2rem } dt { color: #555 }
dd { margin: 0 } li { margin: .25rem 0 }
.wide { overflow-x: auto; margin: .8rem 0; background: linear-gradient(white, white) right / 1rem 100% no-repeat local,
  linear-gradient(to left, #999, white) right / .7rem 100% no-repeat }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e6e6e6 } td { white-space: nowrap }
thead th { border-bottom-color: #888 } th.key { text-align: left } tbody th { font-weight: normal }
tr.marked > * { background: #0072b218; font-weight: 600 }
.warning { background: #fff5e5; border-left: 4px solid #d55e00; padding: .5rem 1rem; margin: 1rem 0 }
.warning h3 { margin-top: .3rem }
pre { background: #f5f5f5; padding: .8rem; font-size: .85rem; white-space: pre-wrap }
summary { cursor: pointer; margin: .4rem 0 }
@media (max-width: 36rem) { table { font-size: .75rem } th, td { padding: .2rem .3rem } ul { padding-left: 1.2rem } }
"""


def document(title: str, top: str, sections: Mapping[str, Sequence[str]]) -> str:
    """A section with nothing in it is left out."""
    filled = [(escape(heading), "\n".join(parts)) for heading, parts in sections.items() if any(parts)]
    links = "".join(f'<a href="#part{j}">{heading}</a>' for j, (heading, _) in enumerate(filled))
    body = "\n".join(f'<h2 id="part{j}">{heading}</h2>\n{text}' for j, (heading, text) in enumerate(filled))
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{top}
<nav>{links}</nav>
{body}
</body>
</html>
"""


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _with_code(name: str, text: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", tag(name, text))


def bullets(items: Iterable[str]) -> str:
    inside = "".join(_with_code("li", item) for item in items)
    return inside and f"<ul>{inside}</ul>"


def prose(passages: Iterable[str | list[str]]) -> str:
    return "\n".join(_with_code("p", each) if isinstance(each, str) else bullets(each) for each in passages)


def pairs(facts: Mapping[str, str]) -> str:
    return f"<dl>{''.join(tag('dt', name) + tag('dd', value) for name, value in facts.items())}</dl>"


def alert(heading: str, items: Sequence[str]) -> str:
    return f'<div class="warning">{tag("h3", heading)}{bullets(items)}</div>' if items else ""


def folded(heading: str, html: str) -> str:
    return f"<details>{tag('summary', heading)}{html}</details>"


def table(cells: pd.DataFrame, marked: Iterable[bool] | None = None) -> str:
    """Of cells that are text already. A column with nothing in it is left out."""
    cells = cells.loc[:, (cells != "").any()]
    marks = [False] * len(cells) if marked is None else marked

    def keys(values: Iterable[object]) -> str:
        return "".join(f'<th class="key">{escape(str(value))}</th>' for value in values)

    head = keys(name or "" for name in cells.index.names)
    head += "".join(tag("th", str(name).replace("_", " ")) for name in cells.columns)
    rows = [
        ('<tr class="marked">' if mark else "<tr>")
        + keys(key if isinstance(key, tuple) else [key])
        + "".join(tag("td", str(cell)) for cell in row)
        + "</tr>"
        for (key, *row), mark in zip(cells[:_MOST_ROWS].itertuples(), marks, strict=False)
    ]
    cut = tag("p", f"The first {len(rows):,} of {len(cells):,} rows.") * (len(rows) < len(cells))
    body = "\n".join(rows)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>{cut}'


@contextmanager
def default_plot_settings() -> Iterator[None]:
    """The page is laid out for matplotlib's defaults. A user's own style is back in force afterwards."""
    ours: dict[Any, str] = {"svg.fonttype": "none", "svg.hashsalt": "mzic", "timezone": "UTC"}
    with matplotlib.style.context("default"), matplotlib.rc_context(ours):
        yield


def picture(figure: Figure) -> str:
    """SVG whose text the browser sets, since it has fonts for every script and matplotlib may not."""
    drawing = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    description = escape(figure.get_suptitle().strip().replace("\n", ". "))
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}">'
