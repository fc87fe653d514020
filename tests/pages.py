"""The fenced blocks of the manual's pages."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
FENCE = re.compile(r"^```(.*)\n((?:.*\n)*?)```$", re.MULTILINE)


def blocks(page):
    """The kind and the text of each block."""
    return FENCE.findall(page.read_text(encoding="utf-8"))


def not_printed(shown, printed):
    """The lines of a `text output` block that the code did not print. `...` stands for lines left out."""
    lines = [line.split() for line in printed.splitlines()]
    return [line for line in shown.splitlines() if line != "..." and line.split() not in lines]
