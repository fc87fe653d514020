"""Fits without their diagnostics, for tests that read only numbers."""

import mzic
from mzic.analysis import Analysis
from mzic.estimation.options import Options
from mzic.model import question_of
from mzic.panel.panel import data_of


def fit(model, panel, estimator="dr", cluster=None, vcov="jackknife", folds=None, stabilize=False):
    model = model if isinstance(model, mzic.Model) else mzic.Model(str(model))
    options = Options(estimator, cluster, vcov, folds, 0, None, stabilize)
    return mzic.Fit(Analysis.of(question_of(model), data_of(panel), options))
