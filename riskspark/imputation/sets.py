"""A plan carried out on each completed set, and the pooled model of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from riskspark.core.statistic import Computation, Several, Through, in_step
from riskspark.fitting.fitter import Estimates, FitContext, Fitted, Fitter
from riskspark.formulas.formula import Predictor
from riskspark.models.fitted.proportional import Proportional
from riskspark.models.fitted.recalibrated import LogisticRecalibration, Rescaled
from riskspark.statistics.batch import Batch
from riskspark.statistics.pooling import Pooled

R = TypeVar("R")
Completion = Callable[[Batch], Batch]


def in_each(sets: Sequence[Completion], plan: Callable[[], Computation[R]]) -> Computation[list[R]]:
    """The sets share passes."""
    return in_step(
        [plan() for _ in sets], lambda asked: Several([Through(it, sets[m]) for m, it in asked.items()])
    )


def pooled_fit(
    sets: Sequence[Completion], recipe: Fitter, look: Any, context: FitContext
) -> Computation[list[Fitted]]:
    if not sets:
        return (yield from recipe.fit(look, context))
    each = replace(context, budget=context.budget / len(sets))
    fits = [it[0] for it in (yield from in_each(sets, lambda: recipe.fit(look, each)))]
    estimates = [_pooled(same) for same in zip(*(it.estimates for it in fits), strict=True)]
    notes = list(dict.fromkeys(note for it in fits for note in it.notes))
    return [Fitted(_mean_model([it.model for it in fits]), estimates, notes)]


def _pooled(sets: Sequence[Estimates]) -> Estimates:
    """Of the terms that every set has: a band without events has no log hazard."""
    first = sets[0]
    terms = [term for term in first.terms if all(term in it.terms for it in sets)]
    own = [(it, [list(it.terms).index(term) for term in terms]) for it in sets]
    events: Any = first.events
    if events is not None:
        events = np.mean([np.asarray(it.events)[at if np.ndim(events) else ...] for it, at in own], axis=0)
    df = max(float(events or 0) - len(terms), 1.0) if first.is_regression else np.inf
    estimates, covariances = zip(
        *((it.estimate[at], it.covariance[np.ix_(at, at)]) for it, at in own), strict=True
    )
    return replace(first, terms=terms, events=events).pooled(
        Pooled.of(np.array(estimates), np.array(covariances), df)
    )


def _mean_model(models: Sequence[Any]) -> Any:
    """Rubin's estimate: the mean of the coefficients, and of the baseline."""
    first = models[0]
    if isinstance(first, LogisticRecalibration):
        return LogisticRecalibration(
            first.base,
            first.entry,
            {h: tuple(np.mean([it.lines[h] for it in models], axis=0)) for h in first.lines},
        )
    if isinstance(first, Rescaled):
        changes = {
            cause: (how, np.mean([it.changes[cause][1] for it in models], axis=0))
            for cause, (how, _) in first.changes.items()
        }
        return Rescaled(first.base, first.entry, first.edges, changes)
    assert isinstance(first, Proportional)
    predictors, heights = [], []
    for cause, own in enumerate(zip(*(it.predictors for it in models), strict=True)):
        beta, centre = np.mean([it.beta for it in own], axis=0), np.mean([it.centre for it in own], axis=0)
        predictors.append(Predictor(own[0].formula, beta, centre))
        moved = [
            it.baseline.heights[cause] * np.exp(p.beta @ (centre - p.centre))
            for it, p in zip(models, own, strict=True)
        ]
        heights.append(np.mean(moved, axis=0))
    return replace(first, predictors=predictors, baseline=replace(first.baseline, heights=np.array(heights)))
