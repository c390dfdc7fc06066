"""A fit to each completed set of a cohort, and the pooled model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from riskspark.arrays import COMPETING, DISEASE, Floats
from riskspark.batch import Batch
from riskspark.fitting.imputation.chains import Chain, Design, Incomplete, Trainer
from riskspark.fitting.imputation.pooling import Pooled
from riskspark.fitting.imputation.sample import DrawSample, Sample, Units
from riskspark.fitting.imputation.variables import Profile, Variable
from riskspark.fitting.recipe import Context, Estimates, Fitted, Recipe, study_of
from riskspark.formulas.formula import Formula, Predictor
from riskspark.job import Imputation
from riskspark.kernels.sums import from_the_end, total_by
from riskspark.models.fitted.proportional import Proportional
from riskspark.statistic import Plan, Several, Through, Total, in_step, once, together

EVENT, ENTRY, TIME, WEIGHT = " event", " entry age", " follow-up", " log weight"
_HAZARDS = (" disease hazard", " competing hazard")


def _units(batch: Batch) -> Iterator[Units]:
    study = study_of(batch)
    variables = study.variables.setting(EVENT, batch.event.astype(np.float64)).setting(ENTRY, batch.entry_age)
    variables = variables.setting(TIME, batch.follow_up).setting(WEIGHT, np.log(batch.weight))
    yield Units(variables, study.person, study.person, study.fold, np.ones(len(batch)), batch.event)


def _profile(formulas: Sequence[Formula], batch: Batch) -> Profile:
    return Profile.of(formulas, study_of(batch).variables)


def first_look(formulas: Sequence[Formula], settings: Imputation, seed: int) -> Plan[list[Any]]:
    return together(once(Total(partial(_profile, formulas))), once(DrawSample(_units, settings.sample, seed)))


@dataclass(frozen=True)
class _Hazards:
    """Each cause's Nelson-Aalen hazard at exit, which with the event is what a Cox model implies that the
    imputation needs (White & Royston 2009); and that times the entry age."""

    times: Floats
    running: Floats

    @classmethod
    def of(cls, sample: Sample) -> "_Hazards":
        numbers = sample.units.variables.numbers
        times, at = np.unique(numbers[TIME], return_inverse=True)
        weight = sample.weight * np.exp(numbers[WEIGHT])
        events = [np.bincount(at, weight * (numbers[EVENT] == event)) for event in (DISEASE, COMPETING)]
        kept = np.unique(np.linspace(0, len(times) - 1, 1000).astype(np.int64))
        return cls(times[kept], np.cumsum(events / from_the_end(total_by(at, weight)), axis=1)[:, kept])

    def __call__(self, units: Units) -> Units:
        variables = units.variables
        for name, running in zip(_HAZARDS, self.running, strict=True):
            hazard = np.interp(variables.numbers[TIME], self.times, running)
            variables = variables.setting(name, hazard).setting(
                f"{name} by age", hazard * variables.numbers[ENTRY]
            )
        return replace(units, variables=variables)


class ImputedCohort:
    def __init__(
        self, formulas: Sequence[Formula], settings: Imputation, seed: int, profile: Profile, sample: Sample
    ) -> None:
        self.variables = profile.variables(formulas, settings.variables)
        self.chains: list[Chain] = []
        self._hazards = _Hazards.of(sample)
        units, names = (
            self._hazards(sample.units),
            [ENTRY, WEIGHT, *_HAZARDS, *(f"{it} by age" for it in _HAZARDS)],
        )
        outcomes = [
            Variable(EVENT, "nominal", values=(0, 1, 2)),
            *(Variable(name, "continuous") for name in names),
        ]
        self.design, self.traces = Design([*self.variables, *outcomes], formulas, EVENT, units.variables), None
        if self.design.targets:
            self.chains, self.traces = Trainer(self.design, units, settings.sweeps, seed, "all").chains(
                settings.sets
            )

    def fit(self, recipe: Recipe, look: Any, context: Context) -> Plan[list[Fitted]]:
        """The sets share passes, and the budget."""
        if not (self.chains and recipe.formulas):
            return (yield from recipe.fit(look, context))
        each = replace(context, budget=context.budget / len(self.chains))

        def in_each_set(asked: dict[int, Any]) -> Several[Any]:
            return Several(
                [
                    Through(it, partial(_completed, self.design, self._hazards, self.chains[m]))
                    for m, it in asked.items()
                ]
            )

        fits = [
            it[0] for it in (yield from in_step([recipe.fit(look, each) for _ in self.chains], in_each_set))
        ]
        estimates = [_pooled(same) for same in zip(*(it.estimates for it in fits), strict=True)]
        return [
            Fitted(
                _mean_model([it.model for it in fits]),
                estimates,
                list(dict.fromkeys(n for it in fits for n in it.notes)),
            )
        ]


def _completed(design: Design, hazards: _Hazards, chain: Chain, batch: Batch) -> Batch:
    if design not in batch.memo:
        batch.memo[design] = Incomplete(design, hazards(next(_units(batch))))
    return replace(
        batch, study=replace(study_of(batch), variables=batch.memo[design].completed(chain).variables)
    )


def _pooled(sets: Sequence[Estimates]) -> Estimates:
    first, size = sets[0], len(sets[0].terms)
    df = max(float(first.events or 0) - size, 1.0) if first.is_regression else np.inf
    return first.pooled(
        Pooled.of(np.array([it.estimate for it in sets]), np.array([it.covariance for it in sets]), df)
    )


def _mean_model(models: Sequence[Proportional]) -> Proportional:
    """Rubin's estimate: the mean of the coefficients, and of the log baseline."""
    predictors, heights = [], []
    for cause, own in enumerate(zip(*(it.predictors for it in models), strict=True)):
        beta, centre = np.mean([it.beta for it in own], axis=0), np.mean([it.centre for it in own], axis=0)
        predictors.append(Predictor(own[0].formula, beta, centre))
        with np.errstate(divide="ignore"):
            logs = [
                np.log(it.baseline.heights[cause]) + p.beta @ (centre - p.centre)
                for it, p in zip(models, own, strict=True)
            ]
        heights.append(np.exp(np.mean(logs, axis=0)))
    return replace(
        models[0], predictors=predictors, baseline=replace(models[0].baseline, heights=np.array(heights))
    )
