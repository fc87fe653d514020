"""Notes, warnings and errors on standard error: each once, and in terms of flags."""

import re
import sys
from collections.abc import Iterable

_AS_FLAGS = {
    r'\bmodel\.update\("(.*?)", "(.*?)"\)(\.fit\(.*?\))': r"model\3, with `\1` and `\2` in the spec",
    r'\bmodel\.update\("(.*?)"\)(\.fit\(.*?\))': r"model\2, with `\1` in the spec",
    r"\bmodel\.fit\(panel, (.*?)\)": r"\1",
    r'\bfit\.plot\("(\w+)"\)': r"the \1 plot of --report",
    r'\bcluster=\["(.*?)", "(.*?)"\]': r"--cluster \1 --and-cluster \2",
    r"`(\w+)`(?=(?: and `\w+`)? options?\b)": r"--\1",
    # In effect(...), scale= belongs to the spec.
    r"""(?<!effect\()\b(cluster|estimator|scale|vcov)=(["'])(.*?)\2""": r"--\1 \3",
    r"\b(cluster|folds)=(?=[\s,.:\d])": r"--\1 ",
    r"(--\w+) (?=[\s,.:])": r"\1",
    r"\bstabilize=True": "--stabilize",
    r"^by='(.*?)'": r"--impact-by \1",
    r"^by=(?= )": "--impact-by",
    r"\b(Lower|fewer) periods=": r"\1 --placebo-periods",
    r"\b(?:fit\.)?placebo\(periods=(\d+)\)": r"--placebo-periods \1",
    r"\b(?:fit\.)?(impact|margins|placebo|sensitivity)\(\)": r"--\1",
    r"\bper_period\(\)": "--per-period",
}


def in_flags(text: str) -> str:
    """The library names its options as Python has them. Later lines quote the spec, and stay as they are."""
    first, newline, rest = text.partition("\n")
    for pattern, flag in _AS_FLAGS.items():
        first = re.sub(pattern, flag, first)
    return first + newline + rest


class Messages:
    """Writes each message once."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def say(self, kind: str, text: str) -> None:
        # If standard error is closed, print would fall back on standard output, among the results.
        if text not in self._said and sys.stderr is not None:
            self._said.add(text)
            print(f"{kind}: {in_flags(text)}", file=sys.stderr)

    def say_all(self, kind: str, texts: Iterable[str]) -> None:
        for text in texts:
            self.say(kind, text)
