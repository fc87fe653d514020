"""Takes subjects' ids out of the notes, for files that are handed on."""

import re

_EXAMPLES = re.compile(
    r" \(ids .*\)(?=\. )"
    r"|(?<=case or spaces), such as .*(?=\. They count)"
    r"|(?<=leading zeros), such as .*(?=\.$)"
    r"|(?<=no leading zeros), so none of them is .*(?=\. If the zeros)"
)


def without_ids(notes: tuple[str, ...]) -> list[str]:
    return [_EXAMPLES.sub("", note) for note in notes]
