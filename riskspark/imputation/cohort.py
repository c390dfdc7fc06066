"""The completed sets of a cohort whose risk factors have missing values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import COMPETING, DISEASE, Floats
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.fitting.fitter import study_of
from riskspark.formulas.formula import Formula
from riskspark.imputation.chains import Chain, ImputationDesign, Incomplete, Trainer, partners_of
from riskspark.imputation.sample import DrawSample, TrainingSample, Units
from riskspark.imputation.sets import Completion
from riskspark.imputation.settings import Imputation
from riskspark.imputation.variables import Profile, Variable
from riskspark.kernels.sums import from_the_end, total_by
from riskspark.statistics.batch import Batch

EVENT, ENTRY, TIME, WEIGHT = " event", " entry age", " follow-up", " log weight"
MOST_CROSSED = 20
"""A category with more levels is not multiplied by the hazard."""
_HAZARDS = (" disease hazard", " competing hazard")


def _units(batch: Batch) -> Iterator[Units]:
    study = study_of(batch)
    variables = study.variables.setting(EVENT, batch.event.astype(np.float64)).setting(ENTRY, batch.entry_age)
    variables = variables.setting(TIME, batch.follow_up).setting(WEIGHT, np.log(batch.weight))
    yield Units(variables, study.person, study.person, study.fold, np.ones(len(batch)), batch.event)


def _profile(formulas: Sequence[Formula], batch: Batch) -> Profile:
    return Profile.of(formulas, study_of(batch).variables)


def first_look(formulas: Sequence[Formula], settings: Imputation, seed: int) -> Computation[list[Any]]:
    return together(once(Total(partial(_profile, formulas))), once(DrawSample(_units, settings.sample, seed)))


@dataclass(frozen=True)
class _Hazards:
    """Each cause's Nelson-Aalen hazard at exit, which with the event is what a Cox model implies that the
    imputation needs (White & Royston 2009); and that times the entry age, and times each of the `partners`."""

    times: Floats
    running: Floats
    partners: Sequence[Variable]

    @classmethod
    def of(cls, sample: TrainingSample, partners: Sequence[Variable]) -> "_Hazards":
        numbers = sample.units.variables.numbers
        times, at = np.unique(numbers[TIME], return_inverse=True)
        weight = sample.weight * np.exp(numbers[WEIGHT])
        events = [np.bincount(at, weight * (numbers[EVENT] == event)) for event in (DISEASE, COMPETING)]
        kept = np.unique(np.linspace(0, len(times) - 1, 1000).astype(np.int64))
        return cls(
            times[kept], np.cumsum(events / from_the_end(total_by(at, weight)), axis=1)[:, kept], partners
        )

    def __call__(self, units: Units) -> Units:
        variables = units.variables
        for name, running in zip(_HAZARDS, self.running, strict=True):
            hazard = np.interp(variables.numbers[TIME], self.times, running)
            variables = variables.setting(name, hazard).setting(
                f"{name} by age", hazard * variables.numbers[ENTRY]
            )
        hazard = variables.numbers[_HAZARDS[0]]
        for it in self.partners:
            value = it.encoded(variables)
            for k, factor in enumerate(
                [value == level for level in range(1, len(it.labels))] if it.labels else [value]
            ):
                variables = variables.setting(f"{_HAZARDS[0]} by {it.name} {k}", hazard * factor)
        return replace(units, variables=variables)


class ImputedCohort:
    def __init__(
        self,
        formulas: Sequence[Formula],
        strata: Sequence[str],
        settings: Imputation,
        seed: int,
        profile: Profile,
        sample: TrainingSample,
    ) -> None:
        self.variables = profile.variables(formulas, settings.variables)
        self.chains: list[Chain] = []
        crossed = {*partners_of(self.variables, formulas), *strata} - {"entry_age"}
        self._hazards = _Hazards.of(
            sample,
            [
                it
                for it in self.variables
                if it.name in crossed and not it.missing and len(it.labels) <= MOST_CROSSED
            ],
        )
        units = self._hazards(sample.units)
        names = [ENTRY, WEIGHT, *(name for name in units.variables.numbers if name.startswith(_HAZARDS))]
        outcomes = [
            Variable(EVENT, "nominal", values=(0, 1, 2)),
            *(Variable(name, "continuous") for name in names),
        ]
        self.design, self.traces = (
            ImputationDesign([*self.variables, *outcomes], formulas, EVENT, units.variables),
            None,
        )
        if self.design.targets:
            self.chains, self.traces = Trainer(self.design, units, settings.sweeps, seed, "all").chains(
                settings.sets
            )

    @property
    def sets(self) -> list[Completion]:
        return [partial(_completed, self.design, self._hazards, chain) for chain in self.chains]


def _completed(design: ImputationDesign, hazards: _Hazards, chain: Chain, batch: Batch) -> Batch:
    if design not in batch.memo:
        batch.memo[design] = Incomplete(design, hazards(next(_units(batch))))
    return replace(
        batch, study=replace(study_of(batch), variables=batch.memo[design].completed(chain).variables)
    )
