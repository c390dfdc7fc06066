"""A model fitted to each completed set, and the one model that those fits are pooled into."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.statistic import Computation, together
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, Fitter
from riskspark.fitting.out_of_fold import CaseControlFitted, Score
from riskspark.fitting.proportionality import ProportionalityTest
from riskspark.formulas.formula import Predictor
from riskspark.imputation.sets import CompletedSets, Completion, in_each, on_other_folds
from riskspark.models.fitted.proportional import Proportional
from riskspark.models.fitted.recalibrated import LogisticRecalibration, Rescaled
from riskspark.models.fitted.saved import Saved
from riskspark.models.fitted.updated import Effect, MarkerRatio, Updated
from riskspark.statistics.pooling import Pooled
from riskspark.statistics.sampling import SamplingDesign


def pooled_fits(
    sets: CompletedSets, fitter: Fitter, data_summary: Any, context: FitContext
) -> Computation[list[Fitted]]:
    """Return the pooled fit to everyone, and then that without each fold, as `Fitter.fit` does.

    All the sets of one fit share their passes. So do as many folds as `Limits.imputed_events_at_once` allows,
    and the context's budget is divided among all that run together.
    """
    folds_at_once = max(sets.at_once(context.limits) // len(sets.of_everyone), 1)
    fits: list[Fitted] = []
    for first in range(0, len(context.left_out), folds_at_once):
        wave = context.left_out[first : first + folds_at_once]
        budget = context.budget / (len(wave) * len(sets.of_everyone))
        of_one_set = replace(context, folds=0, budget=budget)
        computations = []
        for left_out in wave:
            pool = partial(_pooled_fit, sets.by_left_out[left_out], fitter, data_summary)
            if left_out == WHOLE:
                computations.append(pool(of_one_set))
            else:
                # A fold's standard errors are not used, so it is spared the sampling design.
                of_one_fold = replace(of_one_set, design=SamplingDesign(context.design.weighted))
                computations.append(on_other_folds(left_out, pool(of_one_fold)))
        fits += yield from together(*computations)
    return fits


def _pooled_fit(
    sets: Sequence[Completion], fitter: Fitter, data_summary: Any, context: FitContext
) -> Computation[Fitted]:
    by_set = yield from in_each(sets, lambda: fitter.fit(data_summary, context))
    fits = [fitted for (fitted,) in by_set]
    same_estimates = zip(*(fitted.estimates for fitted in fits), strict=True)
    same_tests = zip(*(fitted.proportionality for fitted in fits), strict=True)
    pooled = replace(
        fits[0],
        model=_mean_model([fitted.model for fitted in fits]),
        estimates=list(map(_pooled_estimates, same_estimates)),
        proportionality=list(map(ProportionalityTest.pooled, same_tests)),
        notes=list(dict.fromkeys(note for fitted in fits for note in fitted.notes)),
    )
    if isinstance(pooled, CaseControlFitted):
        scores = [fitted.score for fitted in fits if isinstance(fitted, CaseControlFitted)]
        pooled.score = partial(_mean_score, scores)
    return pooled


def _mean_score(scores: Sequence[Score], x: Floats) -> Floats:
    total = np.zeros(len(x))
    for score in scores:
        total += score(x)
    return total / len(scores)


def _pooled_estimates(sets: Sequence[Estimates]) -> Estimates:
    """Apply Rubin's rules to the terms that every set has. A band without events has no log hazard.

    The degrees of freedom of a complete set are a regression's events less its terms.
    """
    first = sets[0]
    terms = [term for term in first.terms if all(term in of_set.terms for of_set in sets)]
    estimates = []
    covariances = []
    events = []
    for of_set in sets:
        positions = [list(of_set.terms).index(term) for term in terms]
        estimates.append(of_set.estimate[positions])
        covariances.append(of_set.covariance[np.ix_(positions, positions)])
        if of_set.events is not None:
            counts = np.asarray(of_set.events)
            events.append(counts[positions] if counts.ndim else counts)

    mean_events = np.mean(events, axis=0) if events else None
    if not np.any(covariances):  # The spread between the sets would be only a part of its unknown error.
        return replace(first, terms=terms, events=mean_events, estimate=np.mean(estimates, axis=0))
    complete_df = np.inf
    if first.is_regression:
        complete_df = max(float(mean_events or 0) - len(terms), 1.0)
    rubin = Pooled.of(np.array(estimates), np.array(covariances), complete_df)
    return replace(first, terms=terms, events=mean_events).pooled(rubin)


def _mean_model(models: Sequence[Any]) -> Saved:
    """Return Rubin's estimate of a model: the one with the mean of each parameter."""
    if isinstance(models[0], LogisticRecalibration):
        return _mean_logistic_recalibration(models)
    if isinstance(models[0], Rescaled):
        return _mean_rescaled(models)
    if isinstance(models[0], Updated):
        return _mean_updated(models)
    assert isinstance(models[0], Proportional)
    return _mean_proportional(models)


def _mean_logistic_recalibration(models: Sequence[LogisticRecalibration]) -> LogisticRecalibration:
    first = models[0]
    lines = {}
    for horizon in first.lines:
        intercept, slope = np.mean([model.lines[horizon] for model in models], axis=0)
        lines[horizon] = (intercept, slope)
    return LogisticRecalibration(first.base, first.entry, lines)


def _mean_rescaled(models: Sequence[Rescaled]) -> Rescaled:
    first = models[0]
    changes = {}
    for cause, change in first.changes.items():
        changes[cause] = (change.how, np.mean([model.changes[cause].values for model in models], axis=0))
    return Rescaled(first.base, first.entry, first.edges, changes)


def _mean_updated(models: Sequence[Updated]) -> Updated:
    first = models[0]
    effects = [model.effect for model in models]
    same_markers = zip(*(effect.ratios for effect in effects), strict=True)
    mean_effect = Effect(
        ratios=list(map(_mean_marker_ratio, same_markers)),
        shrinkage=float(np.mean([effect.shrinkage for effect in effects])),
        beta=np.mean([effect.beta for effect in effects], axis=0).tolist(),
        level=float(np.mean([effect.level for effect in effects])),
    )
    return Updated(first.base, first.entry, first.method, first.formulas, mean_effect)


def _mean_marker_ratio(ratios: Sequence[MarkerRatio]) -> MarkerRatio:
    coefficients = np.mean([ratio.coefficients for ratio in ratios], axis=0).tolist()
    sds = [ratio.sd for ratio in ratios if ratio.sd is not None]
    return replace(ratios[0], coefficients=coefficients, sd=np.mean(sds, axis=0).tolist() if sds else None)


def _mean_proportional(models: Sequence[Proportional]) -> Proportional:
    """Average the coefficients and the baselines.

    Each set's baseline is the hazard at that set's own mean of the columns. It is first moved to the mean
    centre of all sets, by the factor exp(beta (mean centre - its centre)).
    """
    first = models[0]
    mean_predictors = []
    mean_heights = []
    for cause in range(len(first.predictors)):
        predictors = [model.predictors[cause] for model in models]
        beta = np.mean([predictor.beta for predictor in predictors], axis=0)
        centre = np.mean([predictor.centre for predictor in predictors], axis=0)
        mean_predictors.append(Predictor(predictors[0].formula, beta, centre))
        heights_at_centre = [
            model.baseline.heights[cause] * np.exp(predictor.beta @ (centre - predictor.centre))
            for model, predictor in zip(models, predictors, strict=True)
        ]
        mean_heights.append(np.mean(heights_at_centre, axis=0))
    baseline = replace(first.baseline, heights=np.array(mean_heights))
    return replace(first, predictors=mean_predictors, baseline=baseline)
