"""MkDocs hooks that make a site of pages written to be read in the repository.

The site is laid out as the repository is, with the README at its root, so no link needs rewriting. Any other file that
a page links to becomes a page of its own. Whatever is logged here as a warning fails the build.
"""

import html
import logging
import os
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
LANGUAGES = {".py": "python", ".R": "r", ".toml": "toml", ".cff": "yaml", ".yml": "yaml"}
AS_THEY_ARE = {".md", ".png", ".svg", ".jpg", ".html", ".csv"}
UNSEARCHED = "---\nsearch:\n  exclude: true\n---"
log = logging.getLogger("mkdocs.hooks")


class Shown(File):
    """A file or a folder of the repository, shown as a page."""

    def is_documentation_page(self):
        return True


def on_files(files, config):
    site = Files([each for each in files if each.src_dir != config.docs_dir])
    navigation = list(_leaves(config.nav))
    waiting = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *(ROOT / each for each in navigation)]
    waiting += [ROOT / each for each in (*config.extra_css, *config.extra["polyfills"])]
    while waiting:
        path = Path(os.path.normpath(waiting.pop()))
        # MkDocs itself reports a link to what is left out here.
        if not path.exists() or ROOT not in path.parents or (uri := path.relative_to(ROOT).as_posix()) in site.src_uris:
            continue
        if path.suffix in {*AS_THEY_ARE, ".css", ".js"}:
            file = File(uri, str(ROOT), config.site_dir, use_directory_urls=False)
        else:
            file = Shown.generated(config, uri, content=_as_page(path), inclusion=InclusionLevel.NOT_IN_NAV)
            file.dest_uri = f"{uri.removeprefix('.')}.html"
            if path.suffix == ".ipynb":
                site.append(File.generated(config, f"download/{path.name}", abs_src_path=str(path)))
        site.append(file)
        if file.is_documentation_page():
            waiting += [path.parent / each for each in re.findall(r"\]\(([^)#:\s]+)[)#]", file.content_string)]
    for uri in navigation:
        if uri.startswith("reference/"):
            site.append(File.generated(config, uri, content=_reference(Path(uri).stem)))
    return site


def on_page_markdown(markdown, **_):
    return re.sub(r"^```text output$", "```{.text .output}", markdown, flags=re.MULTILINE)


def on_page_content(content, page, config, **_):
    uri = page.file.src_uri
    if uri == "docs/api.md" or uri.startswith("reference/"):
        content = _with_names_linked(content, config)
    return re.sub(r'<(span|div) class="arithmatex">(.*?)</\1>', lambda at: _mathml(at, uri), content, flags=re.DOTALL)


def _leaves(entry):
    if isinstance(entry, str):
        yield entry
    else:
        for each in entry.values() if isinstance(entry, dict) else entry:
            yield from _leaves(each)


def _as_page(path):
    uri = path.relative_to(ROOT).as_posix()
    if path.suffix == ".ipynb":
        download = f"[Download this notebook]({'../' * uri.count('/')}download/{path.name})"
        return "\n\n".join([UNSEARCHED, download, *_cells(nbformat.read(path, 4))])
    if path.is_dir():
        names = sorted(each.name for each in path.iterdir() if each.is_file() and not each.name.startswith("."))
        body = "\n".join(f"- [`{name}`]({path.name}/{name})" for name in names)
    else:
        body = _fenced(path.read_text(encoding="utf-8"), LANGUAGES.get(path.suffix, "text"))
    return f"{UNSEARCHED}\n# `{uri}`\n\n{body}"


def _cells(notebook):
    """As Markdown, with any output that the notebook holds."""
    for cell in notebook.cells:
        yield _fenced(cell.source, "python") if cell.cell_type == "code" else cell.source
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                yield f'<img alt="The plot of the cell above" src="data:image/png;base64,{data["image/png"].strip()}">'
            elif text := output.get("text", data.get("text/plain")):
                yield _fenced(text, "{.text .output}")


def _fenced(text, language):
    return f"``````{language}\n{text.rstrip()}\n``````"


def _title(path):
    """What a user calls it: `Fit`, `simulate.paper`, or the bare name of a class that only a call returns."""
    parts = path.split(".")[1:]
    return ".".join(parts) if len(parts) == 2 and parts[0] in ("simulate", "testing") else parts[-1]


def _reference(path):
    options = {"heading": _title(path), "toc_label": _title(path)}
    if _title(path) in ("Known", "TwoPart"):
        options["members"] = "false"  # A learner's methods are for mzic to call.
    lines = "".join(f"      {name}: {value}\n" for name, value in options.items())
    return f"---\ntitle: {_title(path)}\n---\n::: {path}\n    options:\n{lines}"


def _with_names_linked(content, config):
    """Links `Panel`, `Fit.effects`, `fit.effects(...)` and the like to their reference."""
    paths = [Path(uri).stem for uri in _leaves(config.nav) if uri.startswith("reference/")]
    known = {_title(path): path for path in paths} | {"World": "mzic.simulate.World"}
    known |= {name.lower(): known[name] for name in ("Panel", "Model", "Fit")}

    def linked(found):
        name = found["name"] or ""
        head, member = (name, "") if name in known else name.rpartition(".")[::2]
        # A bare word in lower case, such as `table`, may as well be an argument.
        if head not in known or (name.isalpha() and name.islower() and not found["rest"]):
            return found[0]
        return f'<autoref identifier="{known[head]}{"." * bool(member)}{member}" optional>{found[0]}</autoref>'

    skipped = r"<(a|autoref|pre|h\d)\b.*?</\1>"
    return re.sub(rf"{skipped}|<code>(?P<name>[\w.]+)(?P<rest>[(\[][^<]*)?</code>", linked, content, flags=re.DOTALL)


def _mathml(found, uri):
    """Browsers set MathML themselves, so the site needs no script or font for it."""
    tag, latex = found[1], html.unescape(found[2]).strip()[2:-2]
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.findall(r"\\[A-Za-z]+|<mi>&</mi>", mathml):
        log.warning("%s: cannot set %s in the formula %s", uri, unknown[0], latex)
    # Spacing as in TeX: none around a sign that opens a bracket or before a full stop, and a little before `exp`.
    tight = r'<mo lspace="0" rspace="0">'
    mathml = re.sub(r"(&#x00028;</mo>)<mo>(?=&#x02212;)", rf"\1{tight}", mathml)
    mathml = mathml.replace("<mo>&#x0002E;", f"{tight}&#x0002E;")
    mathml = re.sub(r"(</mi>|</msub>|&#x00029;</mo>)(?=<mi>(exp|log)<)", r'\1<mspace width="0.17em"/>', mathml)
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'
