"""Time and peak memory of whole processes, by stage.

python -m benchmarks.speed            mzic beside the by-hand pipeline, and R where it is installed
python -m benchmarks.speed scale      more subjects, periods, regions and categories
python -m benchmarks.speed million    a million subjects
python -m benchmarks.speed small      one fit at the size of the paper's simulation
"""

# This process stays small and imports no numpy: on Linux a child's peak memory starts from its parent's.

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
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


def python(script, *arguments):
    return [sys.executable, "-m", f"benchmarks.speed.{script}", *map(str, arguments)]


def measure(command):
    """Seconds, peak GiB, and the seconds that the process reports for each of its stages."""
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    stages = {name: float(value) for name, value in re.findall(r"^stage (\w+) ([\d.]+)$", output, re.MULTILINE)}
    return seconds, usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20), stages


def report(name, result, base):
    seconds, memory, stages = result
    by_stage = ", ".join(f"{stage} {value:.2f}" for stage, value in stages.items())
    ratios = f"{seconds / base[0]:5.1f}x time {memory / base[1]:5.1f}x memory"
    print(f"{name:<16} {seconds:7.2f} s {memory:5.2f} GiB  {ratios}  ({by_stage})", flush=True)


def write(folder, **size):
    sizes = (f"{name}={value}" for name, value in {"subjects": SUBJECTS, **size}.items())
    subprocess.run(python("data", folder, *sizes), check=True)


def median_of(command, runs):
    return sorted((measure(command) for _ in range(runs)), key=lambda result: result[0])[runs // 2]


def rivals(folder):
    write(folder)
    base = median_of(python("with_mzic", folder), 3)
    report("mzic", base, base)
    report("by hand", measure(python("by_hand", folder)), base)
    for mode in ("bam", "gam") if shutil.which("Rscript") else ():
        report(f"R, {mode}", measure(["Rscript", str(HERE / "by_hand.R"), folder, mode]), base)


def scale(folder, sizes):
    base = None
    for name, size in sizes.items():
        write(folder, **size)
        result = median_of(python("with_mzic", folder), 1 if size else 3)
        base = base or result
        report(name, result, base)


def main():
    studies = {
        "rivals": rivals,
        "scale": lambda folder: scale(folder, SCALES),
        "million": lambda folder: scale(folder, {"the application": {}, "a million": {"subjects": 1_000_000}}),
        "small": lambda _: subprocess.run(python("small"), check=True),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="?", default="rivals", choices=studies)
    with tempfile.TemporaryDirectory() as folder:
        studies[parser.parse_args().study](folder)


if __name__ == "__main__":
    main()
