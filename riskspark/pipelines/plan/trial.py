"""Cases and sample size of a prevention trial with a risk threshold for entry. Pfeiffer & Gail 10.5.2.1."""

import math
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from riskspark.core.arrays import Floats, over
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.hazards import integrate
from riskspark.kernels.sums import from_the_end, sum_by
from riskspark.models.hazards import CohortHazards
from riskspark.pipelines.plan.people import Planned
from riskspark.pipelines.plan.settings import Trial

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


def treated_risk(
    risk: Floats, hazards: CohortHazards | None, entry_age: Floats, years: Floats, hazard_ratio: float
) -> Floats:
    """The ratio acts on the disease's hazard; for a model with only risks, on the subdistribution hazard."""
    if hazards is None:
        return 1 - (1 - risk) ** hazard_ratio
    h = hazards.factored
    before, after = (
        integrate(it, entry_age, years)[1][0] for it in (h, h._replace(relative=h.relative * hazard_ratio))
    )
    return risk * over(after, before)


def _sums(model: str, horizon: Horizon, thresholds: list[float], batch: Planned) -> Floats:
    it, weight = batch.outlooks[model, horizon], batch.weight
    assert it.in_trial is not None
    passed = np.searchsorted(thresholds, batch.predictions[model].risk, "right")
    values = np.stack([np.ones(len(batch)), weight, weight * it.risk, weight * it.in_trial])
    return sum_by(passed, len(thresholds) + 1, values)


def design(model: str, horizon: Horizon, keys: Trial) -> Computation[ResultRows]:
    """Entry is by the risk over the first horizon, and follow-up is to this one."""
    found, sums = ResultRows(), from_the_end((yield Total(partial(_sums, model, horizon, keys.thresholds))))
    treated, critical = keys.treated_share, ndtri(1 - keys.alpha / 2)
    per_case = treated * (1 - treated) * math.log(keys.hazard_ratio) ** 2
    needed = (critical + ndtri(keys.power)) ** 2 / per_case  # Schoenfeld 1983
    for threshold, (rows, eligible, control, in_arm) in zip([0.0, *keys.thresholds], sums, strict=True):
        share, metrics = eligible / sums[0, 1], {"eligible": eligible}
        if control:
            chance, size = ((1 - treated) * control + treated * in_arm) / eligible, keys.size or eligible
            metrics |= {
                "mean_risk": control / eligible,
                "mean_treated_risk": in_arm / eligible,
                "cases_needed": math.ceil(needed),
                "sample_size": math.ceil(needed / chance),
                "people_to_assess": math.ceil(needed / chance / share),
                "expected_cases": size * chance,
                "power": ndtr(math.sqrt(size * chance * per_case) - critical),
            }
        about = {"threshold": threshold, "cells": (rows, sums[0, 0] - rows), "running": (rows,)}
        for name, value in (metrics | {"eligible_share": share}).items():
            found.add("metrics", metric=f"trial_{name}", estimate=float(value), **about)
    return ResultRows().include(found, grouping="overall", group="all")
