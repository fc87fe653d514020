"""`check`: tries to break a model on simulated studies whose effect is known."""

from typing import Any

from mzic.errors import SpecError, choice, whole
from mzic.estimation.options import Options
from mzic.estimation.views import VIEWS
from mzic.model import Model
from mzic.panel.panel import Panel
from mzic.parallel import run_all
from mzic.validation.check_report import Report, report_of
from mzic.validation.invention import Recipe
from mzic.validation.simulator import Simulator
from mzic.validation.trials import Experiment
from mzic.validation.verdict import Verdict

FEWEST_REPLICATES = 10


def check(
    model: Model,
    panel: Panel | None = None,
    *,
    truth: Model | None = None,
    seed: int = 0,
    replicates: int = 100,
    view: str | None = None,
    workers: int | None = -1,
    progress: bool | None = None,
    **fit_options: Any,
) -> Report:
    """Fit the model to simulated studies in which its spec is true, with each set of nuisances right or wrong.

    It cannot test for unmeasured confounding. With `estimator="did"`, which is not doubly robust, the studies have
    parallel trends, and a second row shows what becomes of the estimate when they diverge.

    Args:
        panel: Keep this study's regions, calendar, subjects and fitted nuisances. Otherwise all are invented.
        truth: Draw the studies from this model's statements, where it has any, to see what an omission costs.
        replicates: How many studies to draw. More of them find a smaller bias.
        view: "margins" or "per_period", to check that view of each fit.
        workers: How many processes; -1 is every core, or the whole cluster. The results do not depend on it.
        progress: Whether to show a bar. By default, on a terminal or in a notebook after two seconds.
        fit_options: `estimator`, `cluster`, `vcov`, `folds` and `stabilize`, as for `Model.fit`.
    """
    options = checked_options(model, truth, seed, replicates, view, fit_options)
    if panel is None:
        simulator = Simulator.invented(model, truth, Recipe(seed), options.cluster_names, options.method.trends)
    elif isinstance(panel, Panel):
        simulator = Simulator.like(panel, model, truth, seed, options.cluster_names, options.method.trends)
    else:
        raise SpecError(f"check() takes a mzic.Panel or None as its panel, not {type(panel).__name__}.")
    experiment = Experiment(simulator, model, options, view)
    trials = run_all(experiment.run, range(replicates), workers=workers, title="check", progress=progress)
    return report_of(Verdict.of(experiment, trials), own_study=panel is not None, richer=truth is not None)


def checked_options(
    model: Model, truth: Model | None, seed: int, replicates: int, view: str | None, fit_options: dict[str, Any]
) -> Options:
    for name, each in {"model": model, "truth": model if truth is None else truth}.items():
        if not isinstance(each, Model):
            raise SpecError(f"{name} must be a mzic.Model, not {type(each).__name__}. See Model and Model.read.")
    whole("seed", seed, 0)
    whole("replicates", replicates, FEWEST_REPLICATES)
    if view is not None:
        choice("view", view, VIEWS)
    return Options.of(fit_options)
