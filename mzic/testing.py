"""For a user's own test suite: an assertion of double robustness, and Hypothesis strategies."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from attrs import asdict, evolve

from mzic.errors import MzicError, SpecError, choice, optional
from mzic.model import Model
from mzic.parallel import run_all
from mzic.simulate.world import World
from mzic.validation.check import checked_options
from mzic.validation.check_report import report_of
from mzic.validation.invention import Recipe
from mzic.validation.simulator import Simulator
from mzic.validation.trials import UNFORESEEN, Experiment
from mzic.validation.verdict import FALSE_ALARMS, Verdict

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

__all__ = ["assert_doubly_robust", "specs", "worlds"]

_RECIPES = (Recipe(categories=2), Recipe(subjects=480, categories=1, visit_rate=0.5))
_SMALLEST = {"categories": 1, "subjects": 120, "periods": 30}


def specs(*, per: str = "visit", offsets: bool = False) -> "SearchStrategy[Model]":
    """A Hypothesis strategy for models: every type of treatment and scale, with smooths and history functions.

    Args:
        per: "visit", or "period" for effects per period, with and without lags.
        offsets: Whether `visit ~` and `outcome ~` may have an `offset()`.
    """
    choice("per", per, ("visit", "period"))
    optional("hypothesis", "testing")
    from mzic.validation import strategies

    return strategies.specs(per == "period", offsets)


def worlds(model: "Model | SearchStrategy[Model] | None" = None, *, rollout: bool = False) -> "SearchStrategy[World]":
    """A Hypothesis strategy for studies in which a model is true, each with `.panel`, `.truth` and `.model`.

    Args:
        model: A model, or a strategy for models. By default `specs()`.
        rollout: Whether treatment starts once and stays on, under parallel trends. Fit those with `estimator="did"`.
    """
    optional("hypothesis", "testing")
    from hypothesis.strategies import SearchStrategy, just

    from mzic.validation import strategies

    if not isinstance(model, Model | SearchStrategy | None):
        raise SpecError(f"worlds() takes a mzic.Model or a strategy for them, not {type(model).__name__}.")
    if rollout and model is None:
        raise SpecError('worlds(rollout=True) needs a model: estimator="did" refuses most of what specs() gives.')
    return strategies.worlds(specs() if model is None else just(model) if isinstance(model, Model) else model, rollout)


def assert_doubly_robust(
    model: Model,
    *,
    truth: Model | None = None,
    seed: int = 0,
    replicates: int = 30,
    view: str | None = None,
    workers: int | None = 1,
    replay: Mapping[str, float] | None = None,
    **fit_options: Any,
) -> None:
    """Raise AssertionError unless the model passes `mzic.check`'s tests, with visits both ordinary and frequent.

    A failure is shrunk to a small world that fails in the same way. The message has its report, and the value
    of `replay` that runs that world alone. The other arguments are those of `mzic.check`.
    """
    __tracebackhide__ = True
    options = checked_options(model, truth, seed, replicates, view, fit_options)
    if options.estimator != "dr":
        raise SpecError(f'estimator="{options.estimator}" is not doubly robust. Use mzic.check to try it.')

    def judge(recipe: Recipe) -> Verdict:
        experiment = Experiment(Simulator.invented(model, truth, recipe, options.cluster_names), model, options, view)
        if not experiment.simulator.outcome_holds:
            raise SpecError(
                f"assert_doubly_robust() cannot be combined with these lags. {UNFORESEEN} For the rows that can be "
                "judged, assert mzic.check(model).passed."
            )
        trials = run_all(experiment.run, range(replicates), workers=workers, title="check", progress=False)
        return Verdict.of(experiment, trials, FALSE_ALARMS / len(_RECIPES))

    for recipe in [evolve(each, seed=seed) for each in _RECIPES] if replay is None else [Recipe.of(replay)]:
        verdict = judge(recipe)
        if not (shortfalls := verdict.shortfalls()):
            continue
        fault = shortfalls[0].kind, shortfalls[0].where
        # Any model's fits fail in a world that is small enough, so such a failure would shrink into a false one.
        for name, least in _SMALLEST.items() if replay is None and fault[0] != "failures" else ():
            with suppress(MzicError):
                while (size := getattr(recipe, name) // 2) >= least:
                    smaller = judge(evolve(recipe, **{name: size}))
                    if fault not in [(each.kind, each.where) for each in smaller.shortfalls()]:
                        break
                    recipe, verdict = evolve(recipe, **{name: size}), smaller
        raise AssertionError(
            f"The model is not doubly robust.\n\n{report_of(verdict, own_study=False, richer=truth is not None)}\n\n"
            f"To run this world alone, add to the same call:\n    replay={asdict(recipe)}"
        )
