"""Many simulated studies, each fitted in several ways and scored against its truth."""

from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from attrs import frozen

from mzic.analysis import Analysis
from mzic.arrays import Floats
from mzic.errors import EstimationError, MzicError, SpecError, counted, listing, whole
from mzic.estimation.options import Options
from mzic.estimation.sharing import SharedSteps
from mzic.fit import Fit
from mzic.model import Model, question_of
from mzic.panel.panel import data_of
from mzic.parallel import run_all

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CELL = ["model", "estimator", "vcov"]
_READ = ["std_error", "conf_low", "conf_high"]

Scored = tuple[tuple[str, ...], Floats]
"""One fit's terms, and for each its truth, estimate, standard error and interval."""


@frozen(eq=False, repr=False)
class MonteCarlo:
    """The result of `mzic.monte_carlo`.

    Attributes:
        table: By model, estimator, vcov and term: `bias`, `ssd` (the standard deviation of the errors), the mean
            `std_error` and `coverage`, each with its Monte Carlo error in `*_mcse`; the intervals' mean `width`;
            and the counts of `replicates` that were scored and that `failed`.
        estimates: One row per fit and term, with the `seed` that makes its world again.
        failures: One row per fit that was refused, with its `seed` and `message`.
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame

    def plot(self) -> "Figure":
        """Box plots of estimate minus truth: a panel for each model, and a box for each term and estimator."""
        from mzic.simulate.box_plots import box_plots

        return box_plots(self.estimates)

    def __repr__(self) -> str:
        return str(self._brief().to_string())

    def _repr_html_(self) -> str:
        return str(self._brief().to_html())

    def _brief(self) -> pd.DataFrame:
        return self.table[["bias", "ssd", "std_error", "coverage", "failed"]].round(3)


def monte_carlo(
    world: Callable[..., Any],
    models: Model | Mapping[str, Model] | None = None,
    *,
    replicates: int = 1000,
    estimators: str | Iterable[str] = "dr",
    vcov: str | Iterable[str] = "jackknife",
    statistic: Callable[[Fit], pd.DataFrame] | None = None,
    seed: int = 0,
    workers: int | None = -1,
    progress: bool | None = None,
    **fit_options: Any,
) -> MonteCarlo:
    """Fit every model, with every estimator and variance, to the same simulated studies.

    Args:
        world: Called as `world(seed=...)`. It returns anything with a `panel`, a `truth` by term and, unless
            `models` is given, a `model`: `mzic.simulate.paper`, for one.
        models: By name. What they have in common is fitted once in each study.
        statistic: The table to score, by default `fit.tidy()`. Its first column is the estimate, it has
            `std_error`, `conf_low` and `conf_high`, and each of its rows is named in `truth`. Of `fit.impact()`,
            the ratio is scored, or on that scale the difference; it has no `std_error`.
        seed: Sets every world's seed, and is the fits'. More replicates extend a run; `workers` changes no digit.
        workers: Processes to use. -1 is every core, or the whole Dask cluster.
        fit_options: `cluster`, `folds` and `stabilize`, as for `Model.fit`.
    """
    whole("replicates", replicates, 2)
    if not callable(world):
        raise SpecError("world must be a function that makes a study from a seed, such as mzic.simulate.paper itself.")
    if statistic is not None and not callable(statistic):
        raise SpecError("statistic must be a function from a fit to a table, such as lambda fit: fit.margins().tidy().")
    if "estimator" in fit_options:
        raise SpecError('monte_carlo() takes estimators=, with one or several: estimators=["dr", "weighting"].')
    ways = product(_named(models).items(), _several("estimators", estimators), _several("vcov", vcov))
    given = fit_options | {"seed": seed}
    cells = {(name, e, v): (model, Options.of(given | {"estimator": e, "vcov": v})) for (name, model), e, v in ways}
    first = int(np.random.default_rng(seed).integers(2**31))
    seeds = range(first, first + replicates)
    task = _Replicate(world, cells, statistic or Fit.tidy, first)
    results = run_all(task, seeds, workers=workers, title="replicates", progress=progress)

    fits = [(*cell, at, each[j]) for j, cell in enumerate(cells) for at, each in zip(seeds, results, strict=True)]
    failures = pd.DataFrame([fit for fit in fits if isinstance(fit[-1], str)], columns=[*_CELL, "seed", "message"])
    if len(failures) == len(fits):
        raise EstimationError(f"all {counted(len(fits), 'fit')} failed. With seed={first}: {fits[0][-1]}")
    estimates = _stacked([fit for fit in fits if not isinstance(fit[-1], str)])
    return MonteCarlo(_summarised(estimates, list(cells), replicates), estimates, failures)


def _named(models: Model | Mapping[str, Model] | None) -> Mapping[str, Model | None]:
    if models is None or isinstance(models, Model):
        return {"model": models}
    if not isinstance(models, Mapping) or not models or not all(isinstance(each, Model) for each in models.values()):
        raise SpecError('models= maps names to models, as in {"right": model, "wrong": model.update("treat ~ 1")}.')
    return {str(name): model for name, model in models.items()}


def _several(option: str, given: str | Iterable[str]) -> list[str]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise SpecError(f"{option}= is empty. Give one name or several.")
    return [str(value) for value in values]


@frozen(eq=False)
class _Replicate:
    """All that a worker needs to make one study and score each cell on it."""

    world: Callable[..., Any]
    cells: Mapping[tuple[str, str, str], tuple[Model | None, Options]]
    statistic: Callable[[Fit], pd.DataFrame]
    first_seed: int

    def __call__(self, seed: int) -> list[Scored | str]:
        study, shared = self.world(seed=seed), SharedSteps()
        truth = {_label(term): value for term, value in _part(study, "truth").items()}
        results: list[Scored | str] = []
        for (name, *_), (model, options) in self.cells.items():
            try:
                question, data = question_of(model or _part(study, "model")), data_of(_part(study, "panel"))
                fit = Fit(Analysis.of(question, data, options, shared))
                results.append(_scored(self.statistic(fit), truth, question.scale.logarithmic))
            except MzicError as error:
                # A slip in a spec shows in the first study, and should not wait for the last.
                if isinstance(error, SpecError) and seed == self.first_seed:
                    raise SpecError(f"in model {name!r}: {error}" if model else str(error)) from None
                results.append(str(error))
        return results


def _part(study: object, name: str) -> Any:
    if (part := getattr(study, name, None)) is None:
        raise SpecError(f"world(seed=) returned a {type(study).__name__} with no `{name}`. See mzic.simulate.World.")
    return part


def _label(term: object) -> str:
    return ":".join(map(str, term)) if isinstance(term, tuple) else str(term)


def _scored(table: pd.DataFrame, truth: Mapping[str, float], ratios: bool) -> Scored:
    of_impact = ["ratio", "ratio_low", "ratio_high"] if ratios else ["difference", "conf_low", "conf_high"]
    if isinstance(table, pd.DataFrame) and {"observed", *of_impact} <= set(table.columns):
        table = table[of_impact].set_axis(["estimate", "conf_low", "conf_high"], axis=1).assign(std_error=np.nan)
    if not isinstance(table, pd.DataFrame) or not set(_READ) <= set(table.columns):
        raise SpecError(f"statistic must return a table like fit.tidy(): the estimate first, and {listing(_READ)}.")
    terms, columns = tuple(map(_label, table.index.tolist())), table.columns.tolist()
    if unknown := [term for term in terms if term not in truth]:
        raise SpecError(f"the world's truth has no value for {listing(unknown)}. It has {listing(truth)}.")
    values = table.to_numpy()[:, [0, *map(columns.index, _READ)]]
    return terms, np.column_stack([[truth[term] for term in terms], values]).astype(float)


def _stacked(fits: list[Any]) -> pd.DataFrame:
    terms, values = zip(*(fit[-1] for fit in fits), strict=True)
    keys = pd.DataFrame([fit[:-1] for fit in fits], columns=[*_CELL, "seed"])
    rows = keys.loc[keys.index.repeat([len(each) for each in terms])].reset_index(drop=True)
    rows["term"] = [term for each in terms for term in each]
    rows[["truth", "estimate", *_READ]] = np.vstack(values)
    inside = rows["truth"].between(rows["conf_low"], rows["conf_high"])
    return rows.assign(covered=inside.astype(float).where(rows["conf_low"].notna()))


def _summarised(rows: pd.DataFrame, cells: list[tuple[str, str, str]], replicates: int) -> pd.DataFrame:
    keys = [*_CELL, "term"]
    rows = rows.assign(error=rows["estimate"] - rows["truth"], width=rows["conf_high"] - rows["conf_low"])
    rows["square"] = (rows["error"] - rows.groupby(keys, sort=False)["error"].transform("mean")) ** 2
    groups = rows.groupby(keys, sort=False)[["error", "square", "std_error", "covered", "width"]]
    mean, mcse, ssd = groups.mean(), groups.sem(), groups.std()["error"]
    columns = {
        "bias": mean["error"],
        "bias_mcse": mcse["error"],
        "ssd": ssd,
        "ssd_mcse": mcse["square"] / (2 * ssd),
        "std_error": mean["std_error"],
        "std_error_mcse": mcse["std_error"],
        "coverage": mean["covered"],
        "coverage_mcse": mcse["covered"],
        "width": mean["width"],
    }
    # A cell that failed every time still has its rows.
    found, terms = mean.index.tolist(), rows["term"].unique()
    index = [key for cell in cells for key in [k for k in found if k[:-1] == cell] or [(*cell, term) for term in terms]]
    # Levels in the order given count as sorted, so that slicing draws no warning from pandas.
    codes, levels = zip(*(pd.Index(level).factorize() for level in zip(*index, strict=True)), strict=True)
    table = pd.DataFrame(columns).reindex(pd.MultiIndex(levels, codes, names=keys))
    scored = groups.size().reindex(table.index, fill_value=0)
    return table.assign(replicates=scored, failed=replicates - scored)
