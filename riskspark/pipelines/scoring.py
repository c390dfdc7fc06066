"""Check a batch of people against each model and horizon, and score those that stand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from riskspark.arrays import TIE, Floats, Mask
from riskspark.errors import JobError, listing
from riskspark.horizons import Horizon
from riskspark.inputs.cohort import STANDARD_COLUMNS, CohortReader, Times
from riskspark.inputs.layout import Layout
from riskspark.inputs.people import Joined, People, Rejections
from riskspark.job import Job
from riskspark.kernels.hazards import integrate
from riskspark.models.base import AnyModel, Model
from riskspark.models.hazards import CohortHazards, Hazards
from riskspark.tables import SCHEMAS

PLAUSIBLE_HAZARD = 1.0
RISK_COLUMNS = SCHEMAS["scores"].names[3:]
Scores = dict[str, Floats]
"""Some of `RISK_COLUMNS`, for one model and horizon."""


@dataclass
class Scored:
    """A batch's accepted people."""

    times: Times
    scores: dict[tuple[str, Horizon], Scores]
    hazards: dict[str, CohortHazards]
    numbers: dict[str, Floats]


class Scorer:
    """Built on the driver from the input's header; scores batches on the executors."""

    def __init__(self, job: Job, models: Sequence[AnyModel], layout: Layout) -> None:
        self._job = job.model_copy(update={"models": []})  # these may hold DataFrames, of no use to an executor
        self._models, self.layout = models, layout
        self.cohort = CohortReader(layout, job)
        self._reads = {model.name: _choose_columns(model, layout) for model in models}
        for column in job.group_by:
            layout.choose("group_by", (column,))
        for column in job.calibration_covariates:
            layout.choose("calibration_covariates", (column,))
        for column in job.sampling.columns if job.sampling else ():
            layout.choose("sampling", (column,))
        layout.check_unused(STANDARD_COLUMNS)
        self.notes = list(layout.notes)
        for model in models:
            if near := layout.near_misses(model.optional_columns):
                self.notes.append(
                    f"{model.name} does not read {listing(near)}: rename or map any that it should."
                )
        for model in models:
            self.notes += [f"{model.name}: {note}." for note in (*model.notes, *_check_horizons(model, job))]

    def score(
        self, columns: Mapping[str, pa.Array], rejections: Rejections, pedigrees: Joined | None = None
    ) -> Scored:
        times = self.cohort.read(columns, rejections)
        general = People(columns, rejections, times.entry_age)
        for horizon in self._job.horizons:
            reached = horizon.years(times.entry_age, times.follow_up) <= TIE
            general.reject(
                reached,
                self.cohort.entry[0],
                f"entry is not before the horizon {horizon}: drop the row or the horizon",
            )
        numbers = {name: general.number(name) for name in self._job.covariates("numeric")}

        hazards, averages, details = {}, {}, {}
        risks: dict[tuple[str, Horizon], Floats] = {}
        for model in self._models:
            own = {name: columns[name] for name in self._reads[model.name]}
            people = People(own, rejections, times.entry_age.copy(), pedigrees, self._job.job == "validate")
            with np.errstate(all="ignore"):  # rejected rows hold NaN; a bad result is rejected below
                if isinstance(model, Model):
                    hazards[model.name] = self._checked(model, given := model.hazards(people), times, people)
                    details[model.name] = dict(given._details)
                    if (average := model.average_hazards(people)) is not None:
                        averages[model.name] = self._checked(model, average, times, people)
                else:
                    risks |= {
                        (model.name, h): model.risk(people, h) for h in self._job.horizons if model.covers(h)
                    }

        kept = rejections.accepted
        times = times[kept]
        scored = Scored(times, {}, {name: each[kept] for name, each in hazards.items()}, _take(numbers, kept))
        for model in self._models:
            for horizon in self._job.horizons:
                years = horizon.years(times.entry_age, times.follow_up)
                if model.name in hazards:
                    average_hazards = averages[model.name][kept] if model.name in averages else None
                    scores = _integrated(scored.hazards[model.name], average_hazards, times.entry_age, years)
                    scores |= _take(details[model.name], kept)
                    implausible = np.zeros_like(kept)
                    implausible[kept] = scores["cumulative_hazard"] > PLAUSIBLE_HAZARD * years
                    general.note(
                        implausible,
                        f"{model.name} gives a hazard above {PLAUSIBLE_HAZARD:g} a year, so check its units",
                    )
                elif (model.name, horizon) in risks:
                    scores = {
                        "absolute_risk": risks[model.name, horizon][kept],
                        "end_age": times.entry_age + years,
                    }
                else:
                    continue
                scored.scores[model.name, horizon] = {"entry_age": times.entry_age, **scores}
        return scored

    def _checked(self, model: Model, given: Hazards, times: Times, people: People) -> CohortHazards:
        if not isinstance(given, Hazards):
            raise JobError(f"The model {model.name} must return riskspark.Hazards, not {type(given).__name__}.")
        hazards = CohortHazards(given, len(people))
        reason = (
            f"{model.name} gives this row no valid hazard: check {listing(self._reads[model.name]) or 'it'}"
        )
        people.reject(~hazards.valid, None, reason)

        def reject_outside(outside: Mask, column: str, what: str) -> None:
            for first, last in np.unique([hazards.first_age[outside], hazards.last_age[outside]], axis=1).T:
                ages = f"{first:g} to {last:g}" if last < np.inf else f"{first:g} and over"
                these = outside & (hazards.first_age == first) & (hazards.last_age == last)
                people.reject(these, column, what.replace("{}", f"the ages of {model.name} ({ages})"))

        entry, column = times.entry_age, self.cohort.entry[0]
        outside = (entry < hazards.first_age - TIE) | (entry >= hazards.last_age - TIE)
        reject_outside(outside, column, "the entry age is outside {}: leave the row out, or use another model")
        for horizon in self._job.horizons:
            if horizon.kind == "exit" and self._job.job == "validate":
                continue  # follow-up is cut at the last age, and this horizon with it
            beyond = entry + horizon.years(entry, times.follow_up) > hazards.last_age + TIE
            blamed = self.cohort.exit[0] if horizon.kind == "exit" and self.cohort.exit else column
            reject_outside(beyond, blamed, f"the horizon {horizon} ends beyond {{}}: choose a nearer one")
        return hazards


def _take(arrays: dict[str, Floats], rows: Mask) -> dict[str, Floats]:
    return {name: array[rows] for name, array in arrays.items()}


def _choose_columns(model: AnyModel, layout: Layout) -> list[str]:
    needs = [(need,) if isinstance(need, str) else need for need in model.columns]
    needs += [(name,) for name in model.optional_columns if layout.has(name)]
    return [layout.choose(f"the model {model.name}", *((name,) for name in need))[0] for need in needs]


def _check_horizons(model: AnyModel, job: Job) -> list[str]:
    lacking = [] if isinstance(model, Model) else [h for h in job.horizons if not model.covers(h)]
    if lacking == job.horizons or (job.job == "validate" and job.horizons[0] in lacking):
        raise JobError(
            f"The model {model.name} has no risk for the horizon {lacking[0]}: add its column under `risk`, "
            "or put first in `horizons` one that it has."
        )
    return [f"it has no risk for the horizons {listing(lacking)}, so no scores there"] if lacking else []


def _integrated(
    hazards: CohortHazards, average: CohortHazards | None, entry_age: Floats, years: Floats
) -> Scores:
    years = np.minimum(years, hazards.last_age - entry_age)
    hazard, risk = integrate(hazards.factored, entry_age, years)
    scores = {
        "end_age": entry_age + years,
        "absolute_risk": risk[0],
        "pure_risk": -np.expm1(-hazard[0]),
        "cumulative_hazard": hazard[0],
    }
    if hazards.has_competing:
        scores |= {"competing_absolute_risk": risk[1], "competing_cumulative_hazard": hazard[1]}
    if average is not None:
        scores["average_risk"] = integrate(average.factored, entry_age, years)[1][0]
    return scores


def risk_arrays(scores: Scores, rows: int) -> list[pa.Array]:
    return [pa.array(scores[name]) if name in scores else pa.nulls(rows, pa.float64()) for name in RISK_COLUMNS]
