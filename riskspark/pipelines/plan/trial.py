"""The cases, size and power of a prevention trial with a risk threshold for entry.

The setting is that of Pfeiffer & Gail 2017, 10.5.2.1. If t is the share who are treated, someone who is
enrolled becomes a case with the chance (1 - t) r0 + t r1, where r0 and r1 are the mean absolute risks of the
eligible people without and with the treatment. Nobody is lost to follow-up. `log_rank` gives the power of each
size.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, together
from riskspark.pipelines.plan.arms import mean_course
from riskspark.pipelines.plan.eligibility import (
    EligibleSums,
    TrialSupport,
    eligibility_warnings,
    sums_between_thresholds,
    sums_from_each_threshold,
)
from riskspark.pipelines.plan.log_rank import LogRankTrial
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
        definition="The cases that are expected in both arms together of a trial that has the sample size.",
        lowest=0.0,
        reveals="the people who are eligible, and those who are not",
    )
)
SAMPLE_SIZE = define_metric(
    MetricSpec(
        name="trial_sample_size",
        label="sample size",
        definition="The eligible people to enrol, in both arms together, for the log-rank test to have the "
        "stated power.",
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
        definition="The power of the two-sided log-rank test in a trial of the stated size, or else of all the "
        "eligible people.",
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


def size_trial(
    model: str, horizon: Horizon, trial: Trial, sample: PopulationSample | None
) -> Computation[ResultRows]:
    """Size a trial that is open to everyone, and one for each threshold.

    Entry is by the risk over the job's first horizon, and follow-up is to this one.
    """
    by_band = yield Total(partial(sums_between_thresholds, model, horizon, trial))
    by_threshold = sums_from_each_threshold(by_band)
    everyone = by_threshold[0]
    trials = [
        _one_trial(Entry(model, horizon, trial, threshold), eligible, everyone, sample)
        for threshold, eligible in zip([0.0, *trial.thresholds], by_threshold, strict=True)
    ]
    results = yield from together(*trials)
    rows = ResultRows().include(*(rows for rows, _ in results), grouping="overall", group="all")
    rows.notes += eligibility_warnings(model, [support for _, support in results if support])
    return rows


def _one_trial(
    entry: Entry, eligible: EligibleSums, everyone: EligibleSums, sample: PopulationSample | None
) -> Computation[tuple[ResultRows, TrialSupport | None]]:
    """Return one threshold's rows and support. If no case is expected, they say only how many are eligible."""
    totals = np.array([[eligible.people], [eligible.cases_untreated], [eligible.cases_treated]])
    results = entry.ratios(np.array([everyone.people]), totals)
    variances = (yield SamplingVariances(entry, [Everyone()], results, sample)) if sample else None

    columns = {}
    for position, result in enumerate(results):
        variance = None if variances is None else variances[position].item()
        columns[result.spec] = estimate_columns(result.spec, result.estimate.item(), Everyone(), variance)
    rows = ResultRows()
    support = None
    if eligible.cases_untreated:
        design = _size_and_power(entry.trial, eligible, everyone)
        columns |= {spec: {"estimate": float(estimate)} for spec, estimate in design.items()}
        se = columns[ELIGIBLE].get("se") or 0.0
        support = TrialSupport(
            entry.threshold, eligible, everyone, se, entry.trial.size or 0, design.get(SAMPLE_SIZE, 0)
        )
    else:
        columns = {spec: columns[spec] for spec in (ELIGIBLE, ELIGIBLE_SHARE)}

    counts = (eligible.rows, eligible.rows_without_risk)
    not_eligible = (everyone.rows - counts[0], everyone.rows_without_risk - counts[1])
    about = {"threshold": entry.threshold, "cells": counts + not_eligible, "running": counts}
    for spec in _ORDER_OF_ROWS:
        if spec in columns:
            rows.add("metrics", metric=spec.name, **about, **columns[spec])
    return rows, support


def _size_and_power(trial: Trial, eligible: EligibleSums, everyone: EligibleSums) -> dict[MetricSpec, float]:
    """Return the power of the stated size, and the size that has the stated power if any has."""
    log_rank = LogRankTrial(mean_course(eligible.course, eligible.people), trial.treated_share, trial.alpha)
    results = {POWER: log_rank.power(trial.size or eligible.people)}
    sample_size = log_rank.sample_size(trial.power)
    if sample_size:
        chance_of_case = log_rank.course.cases.sum(axis=1) @ [1 - trial.treated_share, trial.treated_share]
        results[SAMPLE_SIZE] = sample_size
        results[CASES_NEEDED] = math.ceil(sample_size * chance_of_case)
        results[PEOPLE_TO_ASSESS] = math.ceil(round(sample_size * everyone.people / eligible.people, 6))
    return results
