"""Time and peak memory of whole processes, by stage.

python -m benchmarks.speed            mzic beside the by-hand pipeline, and R where it is installed
python -m benchmarks.speed scale      more subjects, periods, regions and categories
python -m benchmarks.speed threads    a million subjects, on one thread and on two
python -m benchmarks.speed cluster    five million subjects, on two local Dask workers
python -m benchmarks.speed small      one fit at the size of the paper's simulation
python -m benchmarks.speed periods    effects per period and with lags, beside the fit per visit
python -m benchmarks.speed rollouts   parallel trends, beside a fit per visit, and pyfixest where it is installed

--against FOLDER also times another checkout of mzic, and --subjects N sets the size for threads and cluster.
"""

# This process stays small and imports no numpy: on Linux a child's peak memory starts from its parent's.

import argparse
import compileall
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).parent
SUBJECTS = 22_666
SCALES = {
    "the application": {},
    "10x subjects": {"subjects": 10 * SUBJECTS},
    "10x periods": {"periods": 1510},
    "500 regions": {"regions": 500},
    "50 categories": {"categories": 50},
}


def python(script, *arguments, checkout=None):
    if checkout is None:
        return [sys.executable, "-m", f"benchmarks.speed.{script}", *map(str, arguments)]
    paths = [str(checkout), str(HERE.parent.parent)]
    code = f"import runpy, sys; sys.path[:0] = {paths}; runpy.run_path({str(HERE / script)!r} + '.py')"
    return [sys.executable, "-c", code, *map(str, arguments)]


def measure(command):
    """Seconds, peak GiB, and the seconds that the process reports for each of its stages."""
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    print("".join(f"-- {note}\n" for note in re.findall(r"^note (.*)", output, re.MULTILINE)), end="")
    stages = {name: float(value) for name, value in re.findall(r"^stage (\w+) ([\d.]+)$", output, re.MULTILINE)}
    return seconds, usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20), stages


def report(name, result, base):
    seconds, memory, stages = result
    by_stage = ", ".join(f"{stage} {value:.3g}" for stage, value in stages.items())
    ratios = f"{seconds / base[0]:5.2f}x time {memory / base[1]:5.1f}x memory"
    print(f"{name:<20} {seconds:7.2f} s {memory:5.2f} GiB  {ratios}  ({by_stage})", flush=True)


def write(folder, **size):
    sizes = (f"{name}={value}" for name, value in {"subjects": SUBJECTS, **size}.items())
    subprocess.run(python("data", folder, *sizes), check=True)


def median_of(command, runs):
    return sorted((measure(command) for _ in range(runs)), key=lambda result: result[0])[runs // 2]


def other(given, script, *arguments, base):
    if given.against:
        report("other checkout", measure(python(script, *arguments, checkout=given.against)), base)


def rivals(folder, given):
    write(folder)
    base = median_of(python("with_mzic", folder), 3)
    report("mzic", base, base)
    other(given, "with_mzic", folder, base=base)
    report("by hand", measure(python("by_hand", folder)), base)
    for mode in ("bam", "gam") if shutil.which("Rscript") else ():
        report(f"R, {mode}", measure(["Rscript", str(HERE / "by_hand.R"), folder, mode]), base)


def scale(folder, given):
    base = None
    for name, size in SCALES.items():
        write(folder, **size)
        result = median_of(python("with_mzic", folder), 1 if size else 3)
        base = base or result
        report(name, result, base)
    write(folder, regions=100)
    spec = Path(folder) / "retail.mzic"
    spec.write_text(re.sub(r"outcome\s*~", "outcome ~ s(time, by=region) +", spec.read_text()))
    report("100 regions' trends", measure(python("with_mzic", folder)), base)


def threads(folder, given):
    write(folder, subjects=given.subjects or 1_000_000)
    report("two threads", base := measure(python("with_mzic", folder, 2)), base)
    report("one thread", measure(python("with_mzic", folder, 1)), base)
    other(given, "with_mzic", folder, base=base)


def cluster(folder, given):
    subprocess.run(python("parquet", folder, given.subjects or 5_000_000), check=True)
    report("on the cluster", base := measure(python("on_cluster", folder)), base)


def small(folder, given):
    report("50 studies", base := measure(python("small")), base)
    other(given, "small", base=base)


def periods(folder, given):
    write(folder)
    spec, base = (Path(folder) / "retail.mzic").read_text(), None
    questions = {
        "per visit": "effect  ~ cat*(1",
        "per period": 'effect(per="period") ~ cat*(1',
        "lags=7": "effect(lags=7) ~ cat*(s(delay)",
    }
    for name, question in questions.items():
        changed, count = re.subn(r"effect\s*~ cat\*\(1", question, spec)
        assert count == 1
        (Path(folder) / "retail.mzic").write_text(changed)
        result = median_of(python("with_mzic", folder), 1 if base else 3)
        report(name, result, base := base or result)


def rollouts(folder, given):
    for unit in ("regions", "subjects"):
        report(f"{unit}, per visit", base := measure(python("rollout", unit, "visit")), base)
        for how in ("did", *["fepois"] * bool(find_spec("pyfixest"))):
            report(f"{unit}, {how}", measure(python("rollout", unit, how)), base)


def main():
    studies = {study.__name__: study for study in (rivals, scale, threads, cluster, small, periods, rollouts)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="?", default="rivals", choices=studies)
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--subjects", type=int, metavar="N")
    given = parser.parse_args()
    # As pip does for every other library here. Where Python may not write bytecode, each run would compile mzic anew.
    for checkout in filter(None, (HERE.parent.parent, given.against)):
        compileall.compile_dir(checkout / "mzic", quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        studies[given.study](folder, given)


if __name__ == "__main__":
    main()
