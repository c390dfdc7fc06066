"""The sums over the people who may enter a trial, and the check that there are enough of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.horizons import Horizon
from riskspark.kernels.sums import from_the_end, sum_by
from riskspark.pipelines.plan.arms import INTERVALS, course_sums
from riskspark.pipelines.plan.people import PlanBatch
from riskspark.pipelines.plan.settings import Trial

MOST_EXCESS = 1.1
"""A trial's stated size may be this many times the eligible people."""
SAMPLING_ERRORS = 2.5
"""In a sample, the number of eligible people is first raised by this many standard errors."""
MOST_ERROR_OF_RISK = 0.1
"""This relative error in the mean risk moves a power of 80% by about 4 points."""
MOST_ERROR_OF_SHARE = 0.2
"""The share who are eligible has this relative error when it rests on about 25 rows."""

TOO_FEW_ELIGIBLE = define_check(
    CheckSpec(
        name="too_few_eligible",
        fires_when="A trial's `size` is more than 1.1 times the weighted number of eligible people, to which a "
        "`sampling` design adds 2.5 standard errors. Or the trial needs more people than there are eligible "
        "rows, and those are so few that their mean risk has a relative standard error above 10%, or their "
        "share of the people has one above 20%.",
        puts_in_doubt="The trial's power, expected cases, sample size and people to assess are of people whom "
        "the input does not show to exist.",
        remedy="Lower the trial's `thresholds` or `size`, or give more people. If the input is a sample of "
        "those who could enrol, give each row a `weight`.",
    )
)


class EligibleSums(NamedTuple):
    """Sums over the people who reach a threshold, with the weight w and the risk r."""

    rows: float
    """The number of those who have a risk at the horizon, without their weights."""
    rows_without_risk: float
    people: float
    cases_untreated: float
    cases_treated: float
    squared_weights: Floats
    """The sums of w², w² r and w² r²."""
    course: Floats
    """Their `course_sums`."""

    @property
    def error_of_mean_risk(self) -> float:
        """The relative standard error of the mean risk m: sqrt(sum of w² (r - m)²) / sum of w r."""
        m = self.cases_untreated / self.people
        return math.sqrt(max(float(self.squared_weights @ [m**2, -2 * m, 1]), 0)) / self.cases_untreated

    def error_of_share(self, everyone: "EligibleSums") -> float:
        """Return the relative standard error of the share s: sqrt(sum of w² (eligible - s)²) / people."""
        s = self.people / everyone.people
        squares = (1 - 2 * s) * self.squared_weights[0] + s**2 * everyone.squared_weights[0]
        return math.sqrt(max(squares, 0)) / self.people


def sums_between_thresholds(model: str, horizon: Horizon, trial: Trial, batch: PlanBatch) -> Floats:
    """Return the numbers of `EligibleSums` as [band, sum], for the bands of risk that the thresholds make."""
    outlook = batch.outlooks[model, horizon]
    assert outlook.risk_in_treated_arm is not None
    has_risk = outlook.has_risk
    w = batch.weight
    r = outlook.risk
    weighted = np.stack([w, w * r, w * outlook.risk_in_treated_arm, w**2, w**2 * r, (w * r) ** 2])
    weighted[:, ~has_risk] = 0.0

    bands = len(trial.thresholds) + 1
    band = np.searchsorted(trial.thresholds, batch.predictions[model].risk, "right")
    totals = sum_by(band, bands, np.vstack([has_risk, ~has_risk, weighted]))
    course = course_sums(batch, model, horizon, trial.hazard_ratio, band, bands)
    return np.hstack([totals, course.reshape(bands, -1)])


def sums_from_each_threshold(by_band: Floats) -> list[EligibleSums]:
    """Return the sums of everyone, and then of those who reach each threshold."""
    eligible = []
    for sums in from_the_end(by_band):
        totals, squared_weights, course = np.split(sums, [5, 8])
        rows, rows_without_risk, people, untreated, treated = totals.tolist()
        course = course.reshape(2, 2, INTERVALS)
        eligible.append(
            EligibleSums(rows, rows_without_risk, people, untreated, treated, squared_weights, course)
        )
    return eligible


@dataclass(frozen=True)
class TrialSupport:
    """The people behind one threshold's trial."""

    threshold: float
    eligible: EligibleSums
    everyone: EligibleSums
    se_of_eligible: float
    stated_size: int
    """It is 0 if the job states none."""
    needed_size: float

    @property
    def lacks_people(self) -> bool:
        """Whether the stated size is beyond the eligible people."""
        return self.stated_size > MOST_EXCESS * (self.eligible.people + SAMPLING_ERRORS * self.se_of_eligible)

    @property
    def lacks_precision(self) -> bool:
        """Whether the trial is planned from fewer rows than it needs, which tell too little of their kind."""
        knows_risk = self.eligible.error_of_mean_risk <= MOST_ERROR_OF_RISK
        knows_share = self.eligible.error_of_share(self.everyone) <= MOST_ERROR_OF_SHARE
        return max(self.stated_size, self.needed_size) > self.eligible.rows and not (knows_risk and knows_share)


def eligibility_warnings(model: str, trials: Sequence[TrialSupport]) -> list[CheckWarning]:
    """Warn once of the trials that lack people, and once of those that lack precision.

    The warnings hold no count of people, since the counts at two thresholds could give a small one away.
    """
    warnings = []
    lack_people = [trial for trial in trials if trial.lacks_people]
    if lack_people:
        template = (
            "The trial's size of {size:,} is more than the people who are eligible {entry}: see "
            "trial_eligible. Its power and expected cases are for people whom the input does not have. Lower "
            "trial.size or trial.thresholds, or give a `weight` if each row stands for several people."
        )
        size = trials[0].stated_size
        warnings.append(TOO_FEW_ELIGIBLE.warning(template, model=model, size=size, entry=_entry(lack_people)))
    lack_precision = [trial for trial in trials if trial.lacks_precision]
    if lack_precision:
        template = (
            "Too few rows are eligible {entry} to tell how common such people are, or what their mean risk "
            "is. The sample size, people to assess and power there are uncertain. Lower trial.thresholds, or "
            "give more people."
        )
        warnings.append(TOO_FEW_ELIGIBLE.warning(template, model=model, entry=_entry(lack_precision)))
    return warnings


def _entry(trials: Sequence[TrialSupport]) -> str:
    """Name the thresholds of some trials."""
    names = [f"at a risk of {each.threshold:g} or more" if each.threshold else "at any risk" for each in trials]
    return ", and ".join(names)
