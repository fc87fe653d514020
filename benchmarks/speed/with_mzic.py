"""The whole analysis by mzic, from CSV files to a printed summary, with every default: FOLDER."""

import sys
from pathlib import Path

from benchmarks.speed.clock import Clock


def main(folder):
    clock = Clock("import")
    import mzic
    from mzic.model import fit_sharing
    from mzic.options import Options

    clock.stage("read")
    files = (folder / f"{name}.csv" for name in ("visits", "calendar", "subjects"))
    panel = mzic.Panel(*files, outcomes=(folder / "categories.txt").read_text().split())
    clock.stage("history")
    # This is Model.fit, with the clock in place of the progress bar.
    fit = fit_sharing(mzic.Model.read(folder / "retail.mzic"), panel, Options(), {}, clock)
    clock.stage("summary")
    print(fit.summary())
    clock.stage("end")


main(Path(sys.argv[1]))
