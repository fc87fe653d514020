"""`mzic simulate`."""

import os
import shlex
import subprocess
from argparse import Namespace
from pathlib import Path

from mzic.cli.flags import given
from mzic.cli.messages import Messages
from mzic.errors import DataError, SpecError
from mzic.results.output import check_target, write_text
from mzic.simulate.paper_world import paper
from mzic.simulate.retail_world import retail


def run(arguments: Namespace, messages: Messages) -> int:
    folder = Path(arguments.folder).expanduser()
    if folder.exists() and not folder.is_dir():
        raise DataError(f"cannot write to {folder}: it is a file. Name a folder.")
    if arguments.setting and arguments.design != "paper":
        raise SpecError(f"--setting is for the paper design, not {arguments.design}. Leave it out.")
    options = given(arguments, "subjects", "periods", "setting", "seed")
    world = paper(**options) if arguments.design == "paper" else retail(**options)
    tables = {**world.tables, "truth": world.truth.reset_index()}
    files = {folder / f"{name}.csv": table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    files[folder / "model.mzic"] = f"{world.model}\n"

    folder.mkdir(parents=True, exist_ok=True)
    # Real data are likely to have these very names.
    for path, text in files.items():
        if check_target(path).exists() and path.read_bytes() != text.encode():
            raise DataError(f"will not replace {path}, which holds something else. Remove it, or name another folder.")
    for path, text in files.items():
        write_text(path, text)

    def place(name: str) -> str:
        return os.path.join("." * str(folder).startswith("-"), folder / name)

    flags = (word for name in world.tables for word in (f"--{name}", place(f"{name}.csv")))
    words = ["mzic", "fit", place("model.mzic"), *flags, "--outcomes", ",".join(world.outcomes)]
    messages.say("note", f"Wrote {', '.join(path.name for path in files)} in {folder}. This command fits them:")
    print(subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words))
    return 0
