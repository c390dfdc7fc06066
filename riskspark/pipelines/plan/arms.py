"""What becomes of each person in each arm of a trial, in which only death and the horizon end follow-up."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import OLDEST_AGE, TIE, Floats, Ints, over
from riskspark.core.horizons import Horizon
from riskspark.kernels.hazards import Factored, integrate
from riskspark.kernels.sums import sum_by
from riskspark.models.hazards import CohortHazards
from riskspark.pipelines.plan.log_rank import Course
from riskspark.pipelines.plan.people import PlanBatch

INTERVALS = 16
"""Follow-up is cut into so many intervals, of which the early ones are the shorter."""


class _Incidence(NamedTuple):
    """Each person's chances of having had the disease, and of having died without it, by some time."""

    disease: Floats
    death: Floats


def _with_hazard_ratio(hazards: CohortHazards, hazard_ratio: float) -> Factored:
    return hazards.factored.with_relative(0, hazards.factored.relatives[0] * hazard_ratio)


def risk_if_treated(
    risk: Floats, hazards: CohortHazards | None, entry_age: Floats, years: Floats, hazard_ratio: float
) -> Floats:
    """Return each person's absolute risk when her hazard of the disease is multiplied by the hazard ratio.

    For a model that has only risks, the ratio acts on the subdistribution hazard, which gives 1 - (1 - r)^HR.
    Otherwise her risk r is scaled as the integral of her hazards is, because a model may project r its own way.
    """
    if hazards is None:
        return 1 - (1 - risk) ** hazard_ratio
    untreated_risk = integrate(hazards.factored, entry_age, years).absolute_risk[0]
    treated_risk = integrate(_with_hazard_ratio(hazards, hazard_ratio), entry_age, years).absolute_risk[0]
    return risk * over(treated_risk, untreated_risk)


def course_sums(
    batch: PlanBatch, model: str, horizon: Horizon, hazard_ratio: float, band: Ints, bands: int
) -> Floats:
    """Return the weighted people who are cases, and who have left for any reason, by each interval's end.

    The axes are [band, case or left, arm, interval], and everyone is counted in both arms.
    """
    outlook = batch.outlooks[model, horizon]
    assert outlook.risk_in_treated_arm is not None
    hazards = batch.predictions[model].hazards
    weight = batch.weight * outlook.has_risk
    longest = OLDEST_AGE if horizon.kind == "exit" else horizon.value
    ends = longest * (np.arange(1, INTERVALS + 1) / INTERVALS) ** 2

    sums = np.empty((bands, 2, 2, INTERVALS))
    for arm, (ratio, risk) in enumerate([(1.0, outlook.risk), (hazard_ratio, outlook.risk_in_treated_arm)]):
        in_arm = _with_hazard_ratio(hazards, ratio) if hazards else None
        known_risk = np.where(outlook.has_risk, risk, 0.0)
        for k, incidence in enumerate(_incidences(known_risk, in_arm, batch.entry_age, outlook.years, ends)):
            is_over = outlook.years < ends[k] - TIE
            has_left = np.where(is_over, 1.0, np.minimum(incidence.disease + incidence.death, 1.0))
            sums[:, :, arm, k] = sum_by(band, bands, weight * np.stack([incidence.disease, has_left]))
    return sums


def mean_course(sums: Floats, people: float) -> Course:
    """Return the course of a trial among people of this total weight, from their `course_sums`."""
    cases, leaving = np.diff(sums / people, prepend=0.0)
    return Course(cases, departures=np.maximum(leaving - cases, 0))


def _incidences(
    risk: Floats, hazards: Factored | None, entry_age: Floats, years: Floats, times: Floats
) -> Iterator[_Incidence]:
    """Yield the incidence by each time, which reaches `risk` at the end of a person's `years`.

    Without hazards, the subdistribution hazard is taken as constant, and those who die stay in its risk sets.
    """
    if hazards is None:
        for time in times:
            share_of_years = over(np.minimum(time, years), years)
            yield _Incidence(1 - (1 - risk) ** share_of_years, np.zeros(len(risk)))
        return
    to_own_risk = over(risk, integrate(hazards, entry_age, years).absolute_risk[0])
    for time in times:
        disease, *competing = integrate(hazards, entry_age, np.minimum(time, years)).absolute_risk
        yield _Incidence(disease * to_own_risk, np.sum(competing, axis=0))
