"""A cohort's rows with their outcomes, as the imputation for a fit sees them.

A Cox model implies that a missing predictor depends on the outcome through the event and the cumulative
baseline hazard, for which Nelson and Aalen's estimate stands in (White & Royston 2009).

The names of the variables that are added here start with a space, so that no formula can name one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskspark.core.arrays import CENSORED, COMPETING, DISEASE, Floats
from riskspark.fitting.fitter import study_of
from riskspark.formulas.variables import Variables
from riskspark.imputation.sample import TrainingSample, Units
from riskspark.imputation.variables import Variable
from riskspark.kernels.sums import from_the_end, total_by
from riskspark.statistics.batch import Batch

EVENT = " event"
ENTRY_AGE = " entry age"
LOG_WEIGHT = " log weight"
START = " start"
STOP = " stop"
"""A unit is followed from `START` to `STOP`, in years since the person's entry."""
SHARE_AT_RISK = " share at risk"
"""The share of that time that lies in no gap between start-stop rows."""
EVENT_CODES = (CENSORED, DISEASE, COMPETING)

_DISEASE_HAZARD = " disease hazard"
_HAZARDS = (_DISEASE_HAZARD, " competing hazard")
_TABULATED_TIMES = 1_000


def with_numbers(variables: Variables, numbers: dict[str, Floats]) -> Variables:
    """Return the variables with further numeric columns."""
    return replace(variables, numbers={**variables.numbers, **numbers})


def with_outcomes(batch: Batch) -> Units:
    """Return a unit for each row of a batch, with its outcome among its variables."""
    study = study_of(batch)
    outcome = {
        EVENT: batch.event.astype(np.float64),
        ENTRY_AGE: batch.entry_age,
        LOG_WEIGHT: np.log(batch.weight),
        START: study.start,
        STOP: study.start + batch.follow_up,
        SHARE_AT_RISK: np.ones(len(batch)),
    }
    variables = with_numbers(study.variables, outcome)
    return Units(variables, study.person, study.person, study.fold, np.ones(len(batch)), batch.event)


@dataclass(frozen=True)
class NelsonAalen:
    """Each cause's cumulative hazard by the time since entry, joined by straight lines between `times`.

        H(t) = the sum over times s <= t of (the weight of the events at s) / (the weight at risk at s)

    A person is at risk at s if her start < s <= her stop.
    """

    times: Floats
    cumulative_hazard: Floats
    """H as [cause, time]."""

    @classmethod
    def of(cls, people: TrainingSample) -> "NelsonAalen":
        """Estimate it from a sample with one unit for each person."""
        numbers = people.units.variables.numbers
        weight = people.weight * np.exp(numbers[LOG_WEIGHT])
        times, time_of_exit = np.unique(numbers[STOP], return_inverse=True)
        events = [np.bincount(time_of_exit, weight * (numbers[EVENT] == code)) for code in (DISEASE, COMPETING)]

        not_yet_left = from_the_end(total_by(time_of_exit, weight))
        times_before_entry = np.searchsorted(times, numbers[START], side="right")
        not_yet_entered = from_the_end(total_by(times_before_entry, weight, len(times) + 1))[1:]
        cumulative_hazard = np.cumsum(events / (not_yet_left - not_yet_entered), axis=1)

        kept = np.unique(np.linspace(0, len(times) - 1, _TABULATED_TIMES).astype(np.int64))
        return cls(times[kept], cumulative_hazard[:, kept])

    def met_by(self, units: Variables, cause: int) -> Floats:
        """Return the hazard that each unit met: H(stop) - H(start), times its share at risk."""
        hazard = self.cumulative_hazard[cause]
        at_stop = np.interp(units.numbers[STOP], self.times, hazard)
        at_start = np.interp(units.numbers[START], self.times, hazard, left=0.0)
        return (at_stop - at_start) * units.numbers[SHARE_AT_RISK]


@dataclass(frozen=True)
class HazardTerms:
    """The predictors that are made from the cumulative hazards.

    They are each cause's hazard, that times the entry age, and the disease's times each of the `partners`.
    """

    hazards: NelsonAalen
    partners: Sequence[Variable]
    """Complete variables with which the baseline, or the effect of an incomplete variable, may differ."""

    def of(self, variables: Variables) -> dict[str, Floats]:
        """Return the terms by their names."""
        terms = {}
        for cause, name in enumerate(_HAZARDS):
            terms[name] = self.hazards.met_by(variables, cause)
            terms[f"{name} by age"] = terms[name] * variables.numbers[ENTRY_AGE]
        for partner in self.partners:
            values = partner.encoded(variables)
            columns = [values]
            if partner.labels:
                columns = [values == level for level in range(1, len(partner.labels))]
            for number, column in enumerate(columns):
                terms[f"{_DISEASE_HAZARD} by {partner.name} {number}"] = terms[_DISEASE_HAZARD] * column
        return terms

    def added_to(self, units: Units) -> Units:
        """Return the units with the terms among their variables."""
        return replace(units, variables=with_numbers(units.variables, self.of(units.variables)))
