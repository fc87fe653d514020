"""Model: a spec with its learners and scale, ready to be fitted."""

import os
import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from attrs import field, frozen

from mzic.analysis import Analysis
from mzic.backends.registry import resolve
from mzic.engine.scales import SCALES
from mzic.errors import MzicWarning, SpecError, choice
from mzic.estimation.options import Options
from mzic.estimation.pipeline import Steps
from mzic.estimation.question import Question
from mzic.fit import Fit
from mzic.formula.spec import Spec, parse, spec_text
from mzic.memory import within_memory
from mzic.panel.panel import Panel, data_of
from mzic.progress import progress_bar


@frozen(init=False, repr=False)
class Model:
    """A spec, with its learners and scale. Syntax is checked here, and names when it is fitted.

    Args:
        text: The spec, in one string or several.
        learners: Maps "treat", "visit" and "outcome" to a name, an estimator, a number or `Known` values.
        scale: "ratio" or "difference". By default what `effect(scale=)` says, or else "ratio".
    """

    _spec: Spec
    _learners: dict[str, Any] = field(hash=False)
    scale: str
    _given_scale: str | None = field(eq=False)

    def __init__(self, *text: str, learners: Mapping[str, Any] | None = None, scale: str | None = None) -> None:
        if learners is not None and not isinstance(learners, Mapping):
            raise SpecError('learners= maps roles to learners, as in learners={"outcome": "boosting"}.')
        resolve(learners or {})
        if scale is not None:
            choice("scale", scale, SCALES)
        spec = parse(*text)
        self.__attrs_init__(spec, dict(learners or {}), _scale_of(spec, scale), scale)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Model":
        """The model in a `.mzic` file."""
        return cls(spec_text(path))

    @property
    def learners(self) -> Mapping[str, Any]:
        """The learners that were given. Any other role has its default."""
        return MappingProxyType(self._learners)

    def update(self, *text: str, learners: Mapping[str, Any] | None = None) -> "Model":
        """A copy with these statements, and these roles' learners, replaced or added."""
        change = Model(*text, learners=learners)
        updated, spec, given = object.__new__(Model), self._spec | change._spec, self._given_scale
        updated.__attrs_init__(spec, self._learners | change._learners, _scale_of(spec, given), given)
        return updated

    def __str__(self) -> str:
        return str(self._spec)

    def __repr__(self) -> str:
        learners = f", learners={self._learners!r}" * bool(self._learners)
        return f'Model("""\n{self}\n"""{learners}{f", scale={self.scale!r}" * (self._given_scale == "difference")})'

    def fit(
        self,
        panel: Panel,
        *,
        estimator: str = "dr",
        cluster: str | Sequence[str] | None = None,
        vcov: str = "jackknife",
        folds: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
        workers: int | None = None,
        stabilize: bool = False,
    ) -> Fit:
        """Estimate the effect.

        Args:
            estimator: "dr", "weighting", "outcome" or "naive"; or "did", which rests on parallel trends.
            cluster: "time", "region", "subject", or a calendar or subject column. By default periods for a
                regional treatment, and subjects otherwise. A list of two gives two-way clusters. For "did", whatever
                the treatment is assigned to.
            vcov: "jackknife", "sandwich" or "hac".
            folds: For cross-fitting. None lets each learner decide, and 1 turns it off.
            seed: For the folds, and for learners that are random.
            progress: Whether to show a bar. By default, on a terminal or in a notebook after two seconds.
            workers: How many threads share a large fit; by default one for each core. They change no digit.
            stabilize: Whether the visit weights undo only what the treatment does to visits. They are then more even.
        """
        if not isinstance(panel, Panel):
            raise SpecError(f"fit() takes a mzic.Panel, not {type(panel).__name__}. See Panel and Panel.from_periods.")
        options = Options(estimator, cluster, vcov, folds, seed, workers, stabilize)
        with progress_bar(len(panel.categories) + 5, "history", progress) as bar, within_memory():
            analysis = Analysis.of(question_of(self), data_of(panel), options, Steps(bar))
            bar.stage("diagnostics")
            found = analysis.diagnostics.warnings
            bar.tick()
        for message in found:
            warnings.warn(message, MzicWarning, stacklevel=2)
        return Fit(analysis, warns=True)


def _scale_of(spec: Spec, given: str | None) -> str:
    if len({written := spec.estimand.scale, given} - {None}) > 1:
        raise SpecError(f'scale="{given}" cannot be combined with effect(scale="{written}") in the spec. Keep one.')
    return written or given or "ratio"


def question_of(model: Model) -> Question:
    """For the package's own use."""
    return Question(model._spec, SCALES[model.scale], resolve(model.learners))
