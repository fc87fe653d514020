"""`mzic check`."""

from argparse import Namespace

import mzic
from mzic.cli.inputs import FILES, fit_options, given, model_of, panel_of
from mzic.cli.messages import Messages


def run(arguments: Namespace, messages: Messages) -> int:
    model, options = model_of(arguments), fit_options(arguments)
    panel = panel_of(arguments, messages) if given(arguments, *FILES, "outcomes", "category", "amount") else None
    report = mzic.check(model, panel, **given(arguments, "replicates", "workers", "view"), **options)
    print(report)
    return 0 if report.passed else 1
