"""`mzic demo`."""

import textwrap
from argparse import Namespace

from mzic.cli.messages import Messages
from mzic.results import summary
from mzic.simulate.retail_world import SPEC, retail


def run(arguments: Namespace, messages: Messages) -> int:
    print("A simulated retail study: does low mobility change what shoppers spend?\n")
    print(textwrap.indent(SPEC, "  "), flush=True)
    world = retail()
    fit = world.model.fit(world.panel)
    record, terms, truth = fit._record, fit.tidy(), world.truth
    covered = truth.between(terms["conf_low"], terms["conf_high"])
    table = summary.readable(terms)[["estimate", "95% interval"]]
    table.insert(0, "truth", truth.map("{:z.3f}".format))
    table["covered"] = covered.map({True: "yes", False: "no"})
    sections: list[summary.Section] = [
        (summary.effects_heading(record), summary.readable(fit.effects().iloc[:, :4])),
        ("Coefficients (log ratios), beside those that the data were made with", table),
    ]
    print(summary.Page.of(summary.title(record), summary.facts(record), sections))
    print(f"\n{covered.sum()} of the {len(covered)} intervals cover the truth; about 95% should.")
    print("Next, `mzic simulate retail study` writes these tables, and gives the command that fits them.")
    messages.say_all("warning", fit.diagnostics().warnings)
    return 0
