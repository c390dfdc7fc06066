"""The cases, size and power of a prevention trial with a risk threshold for entry.

The setting is that of Pfeiffer & Gail 2017, 10.5.2.1. Let HR be the hazard ratio, t the share who are treated,
and z(q) the normal quantile. With D cases, the log-rank statistic is about normal with the variance 1 and the
mean sqrt(D t (1 - t)) |log HR| (Schoenfeld 1983). A two-sided test at the level alpha therefore needs

    D = (z(1 - alpha / 2) + z(power))² / (t (1 - t) (log HR)²)

cases. Someone who is enrolled becomes a case with the chance (1 - t) r0 + t r1, where r0 and r1 are the mean
absolute risks of the eligible people without and with the treatment. Nobody is lost to follow-up.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from riskspark.core.arrays import Floats, over
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, together
from riskspark.kernels.hazards import integrate
from riskspark.kernels.sums import from_the_end, sum_by
from riskspark.models.hazards import CohortHazards
from riskspark.pipelines.plan.people import PlanBatch
from riskspark.pipelines.plan.ratios import Question, Ratio, Terms
from riskspark.pipelines.plan.sampling_variance import PopulationSample, SamplingVariances, estimate_columns
from riskspark.pipelines.plan.settings import Trial
from riskspark.statistics.groups import Everyone

ELIGIBLE = define_metric(
    MetricSpec(
        name="trial_eligible",
        label="eligible",
        definition="The weighted number of people whose risk over the first horizon is at least the "
        "threshold for entry.",
        lowest=0.0,
        reveals="the people who are eligible, and those who are not",
    )
)
ELIGIBLE_SHARE = define_metric(
    MetricSpec(
        name="trial_eligible_share",
        label="share eligible",
        definition="The share of the people who are eligible for the trial.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
        scale="logit",
        reveals="the people who are eligible, and those who are not",
    )
)
MEAN_RISK = define_metric(
    MetricSpec(
        name="trial_mean_risk",
        label="mean risk",
        definition="The mean risk of the eligible people, which is the chance of the disease in the control "
        "arm.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
        scale="log",
        reveals="the people who are eligible, and those who are not",
    )
)
MEAN_TREATED_RISK = define_metric(
    MetricSpec(
        name="trial_mean_treated_risk",
        label="mean risk if treated",
        definition="The mean risk of the eligible people when their hazard of the disease is multiplied by "
        "the hazard ratio.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
        scale="log",
        reveals="the people who are eligible, and those who are not",
    )
)
CASES_NEEDED = define_metric(
    MetricSpec(
        name="trial_cases_needed",
        label="cases needed",
        definition="The cases that the log-rank test needs in both arms together, by Schoenfeld's formula.",
        lowest=0.0,
        reveals="the people who are eligible, and those who are not",
    )
)
SAMPLE_SIZE = define_metric(
    MetricSpec(
        name="trial_sample_size",
        label="sample size",
        definition="The eligible people to enrol, in both arms together, to expect the cases that are needed.",
        lowest=0.0,
        reveals="the people who are eligible, and those who are not",
    )
)
PEOPLE_TO_ASSESS = define_metric(
    MetricSpec(
        name="trial_people_to_assess",
        label="to assess",
        definition="The people whose risk must be assessed to find as many eligible people as the sample size.",
        lowest=0.0,
        reveals="the people who are eligible, and those who are not",
    )
)
EXPECTED_CASES = define_metric(
    MetricSpec(
        name="trial_expected_cases",
        label="cases",
        definition="The cases expected in both arms of a trial of the stated size, or else of all the "
        "eligible people.",
        lowest=0.0,
        reveals="the people who are eligible, and those who are not",
    )
)
POWER = define_metric(
    MetricSpec(
        name="trial_power",
        label="power",
        definition="The power of the two-sided log-rank test with the expected cases.",
        lowest=0.0,
        highest=1.0,
        as_percentage=True,
        reveals="the people who are eligible, and those who are not",
    )
)

_ORDER_OF_ROWS = (
    *(ELIGIBLE, MEAN_RISK, MEAN_TREATED_RISK, CASES_NEEDED, SAMPLE_SIZE),
    *(PEOPLE_TO_ASSESS, EXPECTED_CASES, POWER, ELIGIBLE_SHARE),
)


def risk_if_treated(
    risk: Floats, hazards: CohortHazards | None, entry_age: Floats, years: Floats, hazard_ratio: float
) -> Floats:
    """Return each person's absolute risk when her hazard of the disease is multiplied by the hazard ratio.

    For a model that has only risks, the ratio acts on the subdistribution hazard, which gives 1 - (1 - r)^HR.
    Otherwise her risk r is scaled as the integral of her hazards is, because a model may project r its own way.
    """
    if hazards is None:
        return 1 - (1 - risk) ** hazard_ratio
    untreated = hazards.factored
    treated = untreated.with_relative(0, untreated.relatives[0] * hazard_ratio)
    untreated_risk = integrate(untreated, entry_age, years).absolute_risk[0]
    treated_risk = integrate(treated, entry_age, years).absolute_risk[0]
    return risk * over(treated_risk, untreated_risk)


@dataclass(frozen=True)
class Entry(Question):
    """Who may enter the trial at one threshold, and their risks. A risk that equals the threshold may enter."""

    trial: Trial
    threshold: float

    def terms(self, batch: PlanBatch) -> Terms:
        """Return 1, r0 and r1 for someone who is eligible, and zeros for anyone else."""
        outlook = self.outlook(batch)
        assert outlook.risk_in_treated_arm is not None
        is_eligible = batch.predictions[self.model].risk >= self.threshold
        values = np.stack([np.ones(len(batch)), outlook.risk, outlook.risk_in_treated_arm])
        return Terms(np.where(is_eligible, values, 0.0), selected=is_eligible)

    def ratios(self, people: Floats, totals: Floats) -> list[Ratio]:
        """Return the results that describe the population."""
        eligible, cases_untreated, cases_treated = totals
        cases = _cases_in_both_arms(self.trial, cases_untreated, cases_treated)
        size = self.trial.size
        return [
            Ratio(ELIGIBLE, eligible),
            Ratio(ELIGIBLE_SHARE, eligible, people),
            Ratio(MEAN_RISK, cases_untreated, eligible),
            Ratio(MEAN_TREATED_RISK, cases_treated, eligible),
            Ratio(EXPECTED_CASES, size * cases, eligible) if size else Ratio(EXPECTED_CASES, cases),
        ]


def _cases_in_both_arms(trial: Trial, cases_untreated: Floats, cases_treated: Floats) -> Floats:
    """Return the cases among people who are split between the arms, from their cases if all were in one."""
    t = trial.treated_share
    return (1 - t) * cases_untreated + t * cases_treated


class _EligibleSums(NamedTuple):
    """Sums over the people who reach a threshold. Each is an array of one number, as they are one group."""

    rows: Floats
    """The number of those who have a risk at the horizon, without their weights."""
    rows_without_risk: Floats
    people: Floats
    cases_untreated: Floats
    cases_treated: Floats


def _sums_between_thresholds(model: str, horizon: Horizon, thresholds: list[float], batch: PlanBatch) -> Floats:
    """Return the sums of `_EligibleSums` as [band, sum], for the bands of risk that the thresholds make."""
    outlook = batch.outlooks[model, horizon]
    assert outlook.risk_in_treated_arm is not None
    has_risk = outlook.has_risk
    weight = batch.weight
    weighted = np.stack([weight, weight * outlook.risk, weight * outlook.risk_in_treated_arm])
    weighted[:, ~has_risk] = 0.0
    band = np.searchsorted(thresholds, batch.predictions[model].risk, "right")
    return sum_by(band, len(thresholds) + 1, np.vstack([has_risk, ~has_risk, weighted]))


def size_trial(
    model: str, horizon: Horizon, trial: Trial, sample: PopulationSample | None
) -> Computation[ResultRows]:
    """Size a trial that is open to everyone, and one for each threshold.

    Entry is by the risk over the job's first horizon, and follow-up is to this one.
    """
    by_band = yield Total(partial(_sums_between_thresholds, model, horizon, trial.thresholds))
    by_threshold = [_EligibleSums(*sums[:, None]) for sums in from_the_end(by_band)]
    everyone = by_threshold[0]
    trials = [
        _one_trial(Entry(model, horizon, trial, threshold), eligible, everyone, sample)
        for threshold, eligible in zip([0.0, *trial.thresholds], by_threshold, strict=True)
    ]
    rows = yield from together(*trials)
    return ResultRows().include(*rows, grouping="overall", group="all")


def _one_trial(
    entry: Entry, eligible: _EligibleSums, everyone: _EligibleSums, sample: PopulationSample | None
) -> Computation[ResultRows]:
    """Return the rows of one threshold. If no case is expected, they say only how many are eligible."""
    totals = np.stack([eligible.people, eligible.cases_untreated, eligible.cases_treated])
    results = entry.ratios(everyone.people, totals)
    variances = (yield SamplingVariances(entry, [Everyone()], results, sample)) if sample else None

    columns = {}
    for position, result in enumerate(results):
        variance = None if variances is None else variances[position].item()
        columns[result.spec] = estimate_columns(result.spec, result.estimate.item(), Everyone(), variance)
    if eligible.cases_untreated.item():
        for spec, estimate in _size_and_power(entry.trial, eligible, everyone).items():
            columns[spec] = {"estimate": float(estimate)}
    else:
        columns = {spec: columns[spec] for spec in (ELIGIBLE, ELIGIBLE_SHARE)}

    counts = (eligible.rows.item(), eligible.rows_without_risk.item())
    not_eligible = (everyone.rows.item() - counts[0], everyone.rows_without_risk.item() - counts[1])
    about = {"threshold": entry.threshold, "cells": counts + not_eligible, "running": counts}
    rows = ResultRows()
    for spec in _ORDER_OF_ROWS:
        if spec in columns:
            rows.add("metrics", metric=spec.name, **about, **columns[spec])
    return rows


def _size_and_power(trial: Trial, eligible: _EligibleSums, everyone: _EligibleSums) -> dict[MetricSpec, float]:
    """Apply Schoenfeld's formula, which the module's docstring gives."""
    t = trial.treated_share
    critical_value = ndtri(1 - trial.alpha / 2)
    information_per_case = t * (1 - t) * math.log(trial.hazard_ratio) ** 2
    cases_needed = (critical_value + ndtri(trial.power)) ** 2 / information_per_case

    eligible_people = eligible.people.item()
    eligible_share = eligible_people / everyone.people.item()
    cases_if_all_enrol = _cases_in_both_arms(trial, eligible.cases_untreated, eligible.cases_treated).item()
    chance_of_case = cases_if_all_enrol / eligible_people
    expected_cases = (trial.size or eligible_people) * chance_of_case
    return {
        CASES_NEEDED: math.ceil(cases_needed),
        SAMPLE_SIZE: math.ceil(cases_needed / chance_of_case),
        PEOPLE_TO_ASSESS: math.ceil(cases_needed / chance_of_case / eligible_share),
        POWER: ndtr(math.sqrt(expected_cases * information_per_case) - critical_value),
    }
