"""The commands and their flags. Scripts rely on these, so none is ever renamed or removed."""

import csv
from argparse import ArgumentParser, ArgumentTypeError, RawDescriptionHelpFormatter
from contextlib import suppress
from typing import Any, NoReturn

from mzic.version import __version__

_EXAMPLES = """examples:
  mzic fit model.mzic --visits visits.csv --calendar calendar.csv --outcomes food,drink
  mzic fit model.mzic --visits receipts.parquet --calendar calendar.xlsx --subjects customers.csv \\
      --subject customer --time date --category department --amount spend --report report.html
  mzic fit model.mzic --table records.csv --subject patient --time month --outcomes cost"""


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def parser() -> ArgumentParser:
    top = _Parser(
        prog="mzic",
        description="Doubly robust effects on several zero-inflated outcomes that are seen only at visits.",
        epilog="Start with `mzic demo`. Exit status: 0 done, 1 a check failed, 2 something given cannot be used.",
    )
    top.add_argument("--version", action="version", version=f"mzic {__version__}")
    commands = top.add_subparsers(dest="command", required=True, title="commands", prog="mzic")

    def command(name: str, usage: str, purpose: str, **more: Any) -> ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=description, usage=f"%(prog)s {usage}", **more)

    tables = "--visits FILE --calendar FILE | --table FILE"
    fit = command("fit", f"SPEC ({tables}) [options]", "estimate the effect that a spec describes", epilog=_EXAMPLES)
    _study(fit)
    add = fit.add_argument_group("results").add_argument
    add("--sweep", metavar="NAME=V1,V2", type=_sweep, action="append", help="refit at these values of a constant")
    add("--impact", action="store_true", help="observed against untreated totals; text and JSON have them anyway")
    add("--impact-by", metavar="NAME", help="those totals by time, region or any column")
    add("--placebo", action="store_true", help="the effect on the periods before treatment, which should be none")
    add("--placebo-periods", metavar="N", type=int, help="that placebo for so many periods (default: 4)")
    add("--sensitivity", action="store_true", help="how much hidden confounding would tip each conclusion")
    add("--level", metavar="P", type=_level, default=0.95, help="of every interval (default: 0.95)")
    add("--adjust", metavar="METHOD", choices=("bonferroni", "holm", "max-t"), help="for many tests: %(choices)s")
    formats = "text", "csv", "json", "latex", "markdown"
    add("--format", metavar="NAME", choices=formats, default="text", help="%(choices)s (default: text)")
    add("--effects", action="store_true", help="in CSV, LaTeX or Markdown, the effects and not the coefficients")
    add("--report", metavar="FILE", help="write a self-contained HTML report")
    add("--save", metavar="FILE", help="write the fit as JSON, for mzic.load")

    add = fit.add_argument_group("large studies").add_argument
    add("--workers", metavar="N", type=int, help="threads to use (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, whose workers read and keep Parquet --visits")

    check = command("check", f"SPEC [{tables}] [options]", "test a spec on simulated data with a known effect")
    _study(check)
    add = check.add_argument_group("simulation").add_argument
    add("--truth", metavar="SPEC", help="simulate from this spec's statements, to see what an omission costs")
    add("--replicates", metavar="N", type=int, help="how many studies to simulate (default: 100)")
    add("--workers", metavar="N", type=int, default=-1, help="processes to use (default: one for each core)")

    simulate = command("simulate", "DESIGN OUT_DIR [options]", "write a simulated study's tables, truth and spec")
    add = simulate.add_argument
    add("design", metavar="DESIGN", choices=("retail", "paper"), help="retail, or paper for the paper's simulation")
    add("folder", metavar="OUT_DIR", help="the folder to write to; it is made if need be")
    add("--subjects", metavar="N", type=int, help="default: 2000 for retail, 200 for paper")
    add("--periods", metavar="N", type=int, help="default: 151 for retail, 100 for paper")
    add("--setting", choices=("P1", "P2"), help="for paper (default: P1)")
    add("--seed", metavar="N", type=int, default=0, help="default: 0")

    command("demo", "", "fit a simulated retail study, and print the estimates beside the truth")
    return top


def _study(command: ArgumentParser) -> None:
    """The flags that `fit` and `check` share."""
    command.add_argument("spec", metavar="SPEC", help="the model, in a .mzic file")
    add = command.add_argument_group(
        "tables (CSV, TSV, Parquet, Feather, Excel, Stata, SPSS or SAS)",
        "For a table in several files, give a quoted pattern: --visits 'exports/*.csv'.",
    ).add_argument
    files: dict[str, Any] = {"metavar": "FILE", "action": "append"}
    add("--visits", help="the log of visits", **files)
    add("--calendar", help="one row per region and period, with the treatment", **files)
    add("--subjects", help="one row per subject at risk (default: those in the visits)", **files)
    add("--table", help="in place of those three, one row per subject and period", **files)

    add = command.add_argument_group("columns").add_argument
    picking = "with --category, those to keep, or groups such as meals=food,meals=drink"
    add("--outcomes", metavar="A,B,C", type=_names, help=f"one column for each category; {picking}")
    add("--category", metavar="NAME", help="for a log of line items, the category ...")
    add("--amount", metavar="NAME", help="... and the amount")
    add("--subject", metavar="NAME", default="subject", help="default: subject")
    add("--time", metavar="NAME", help="default: time; with --table, one period")
    add("--region", metavar="NAME", help="default: region; with --table, treatment is per subject")
    add("--entry", metavar="NAME", help="in --subjects, the first time at risk")
    add("--exit", metavar="NAME", help="in --subjects, the last time at risk")
    add("--visited", metavar="NAME", help="in --table, true at a visit (default: where outcomes are present)")
    add("--weights", metavar="NAME", help="in --table, sampling or censoring weights")

    add = command.add_argument_group("where a file is ambiguous").add_argument
    add("--dayfirst", choices=("true", "false"), type=str.lower, help="whether 03/04/2020 is 3 April")
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the code page, such as cp1251")
    add("--timezone", metavar="ZONE", help="whose days the periods are, such as Europe/Rome")
    add("--sheet", metavar="[TABLE=]NAME", action="append", help="a workbook's sheet, as in visits=Sales")

    method = command.add_argument_group("method")
    add = method.add_argument
    add("--scale", choices=("ratio", "difference"), help="default: the spec's, or else ratio")
    estimators = "dr", "weighting", "outcome", "naive", "did"
    robust = "Only dr is doubly robust; did rests on parallel trends"
    add("--estimator", metavar="NAME", choices=estimators, help=f"%(choices)s (default: dr). {robust}")
    add("--stabilize", action="store_const", const=True, help="visit weights undo only what treatment does to visits")
    add("--learner", metavar="ROLE=NAME", type=_pair, action="append", help="as in outcome=boosting; may be repeated")
    add("--cluster", metavar="NAME", help="time, region, subject, or a calendar or subject column")
    add("--and-cluster", metavar="NAME", help="a second way, for two-way clusters")
    add("--vcov", metavar="NAME", choices=("jackknife", "sandwich", "hac"), help="%(choices)s (default: jackknife)")
    add("--folds", metavar="N", type=int, help="for cross-fitting; 1 turns it off (default: the learners decide)")
    add("--seed", metavar="N", type=int, default=0, help="default: 0")
    add = method.add_mutually_exclusive_group().add_argument
    view: dict[str, Any] = {"dest": "view", "action": "store_const"}
    add("--margins", const="margins", help="split each ratio into buying at all and the amount", **view)
    add("--per-period", const="per_period", help="multiply each ratio per visit by that of the visits", **view)


def _names(text: str) -> list[str]:
    """As one line of CSV, so that quotes keep a comma in a name."""
    return [name.strip() for line in csv.reader(text.splitlines(), skipinitialspace=True) for name in line if name]


def _level(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not between 0 and 1, as 0.9 is for 90% intervals")


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise ArgumentTypeError(f"{text!r} needs a name, an equals sign and a value")
    return name.strip(), value.strip()


def _sweep(text: str) -> tuple[str, list[float]]:
    name, values = _pair(text)
    try:
        return name, [float(value) for value in values.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{values!r} is not a list of numbers, as in {name}=-40,-42.5") from None
