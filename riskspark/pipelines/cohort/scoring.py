"""Check a batch of people against each model and horizon, and score those that stand."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import TIE, Floats, Mask
from riskspark.core.errors import JobError, listing
from riskspark.core.horizons import Horizon
from riskspark.inputs.cohort import STANDARD_COLUMNS, CohortReader, Outcome, Times
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import Joined, People, Rejections
from riskspark.kernels.hazards import integrate
from riskspark.models.base import AnyModel, Model, checked_hazards, has_risk_at
from riskspark.models.hazards import CohortHazards, Hazards, Scores, projected
from riskspark.models.precomputed import Precomputed
from riskspark.pipelines.job import Job

PLAUSIBLE_HAZARD = 1.0


@dataclass
class Scored:
    """A batch's accepted people."""

    times: Times
    scores: dict[tuple[str, Horizon], Scores]
    hazards: dict[str, CohortHazards]
    numbers: dict[str, Floats]


class Scorer:
    """Built on the driver from the input's header; scores batches on the executors."""

    def __init__(
        self, job: Job, models: Sequence[AnyModel], layout: ColumnMap, outcome: Outcome | None = None
    ) -> None:
        # These keys may hold DataFrames, of no use to an executor.
        self._job = job.model_copy(update={"models": [], "treatments": {}})
        self._models, self.layout = models, layout
        self.cohort = CohortReader(layout, job, outcome)
        self.reads = {model.name: _choose_columns(model, layout) for model in models}
        for column in job.group_by:
            layout.choose("group_by", (column,))
        for column in job.calibration_covariates:
            layout.choose("calibration_covariates", (column,))
        for column in job.sampling.columns if job.sampling else ():
            layout.choose("sampling", (column,))
        layout.check_unused(STANDARD_COLUMNS)
        self.notes = [*layout.notes, *layout.loose_matches]
        for model in models:
            if near := layout.near_misses(model.optional_columns):
                self.notes.append(
                    f"{model.name} does not read {listing(near)}: rename or map any that it should."
                )
        for model in models:
            if (landmark := getattr(model, "provenance", {}).get("landmark")) and not job.landmarks:
                self.notes.append(
                    f"{model.name} was fitted at the landmark {landmark}: each row must be as of then."
                )
            self.notes += [f"{model.name}: {note}." for note in (*model.notes, *_check_horizons(model, job))]

    def only(self, models: Sequence[AnyModel]) -> "Scorer":
        some = copy(self)
        some._models = models
        return some

    def score(
        self,
        columns: Mapping[str, pa.Array],
        rejections: Rejections,
        pedigrees: Joined | None = None,
        times: Times | None = None,
    ) -> Scored:
        """`times`, if the caller has read them already."""
        times = times or self.cohort.read(columns, rejections)
        general = People(columns, rejections, times.entry_age)
        for horizon in self._job.horizons:
            reached = horizon.years(times.entry_age, times.follow_up) <= TIE
            general.reject(
                reached,
                self.cohort.entry[0],
                f"entry is not before the horizon {horizon}: drop the row or the horizon",
            )
        numbers = {name: general.number(name) for name in self._job.covariates("numeric")}

        given, hazards, averages = {}, {}, {}
        risks: dict[tuple[str, Horizon], Scores] = {}
        for model in self._models:
            own = {name: columns[name] for name in self.reads[model.name]}
            people = People(own, rejections, times.entry_age.copy(), pedigrees, self.cohort.followed)
            with np.errstate(all="ignore"):  # rejected rows hold NaN; a bad result is rejected below
                if isinstance(model, Model):
                    given[model.name] = model.hazards(people)
                    hazards[model.name] = self._checked(model, given[model.name], times, people)
                    if (average := model.average_hazards(people)) is not None:
                        averages[model.name] = self._checked(model, average, times, people)
                else:
                    risks |= {
                        (model.name, h): model.scores(people, h) for h in self._job.horizons if model.covers(h)
                    }

        kept = rejections.accepted
        times = times[kept]
        scored = Scored(times, {}, {name: each[kept] for name, each in hazards.items()}, _take(numbers, kept))
        for model in self._models:
            for horizon in self._job.horizons:
                years = horizon.years(times.entry_age, times.follow_up)
                if model.name in hazards:
                    own_hazards = scored.hazards[model.name]
                    years = np.minimum(years, own_hazards.last_age - times.entry_age)
                    scores = projected(given[model.name], own_hazards, kept, times.entry_age, years)
                    scores |= _take(dict(given[model.name]._details), kept)
                    if model.name in averages:
                        typical = averages[model.name][kept].factored
                        scores["average_risk"] = integrate(typical, times.entry_age, years)[1][0]
                    implausible = np.zeros_like(kept)
                    implausible[kept] = scores["cumulative_hazard"] > PLAUSIBLE_HAZARD * years
                    general.note(
                        implausible,
                        f"{model.name} gives a hazard above {PLAUSIBLE_HAZARD:g} a year, so check its units",
                    )
                elif (model.name, horizon) in risks:
                    scores = _take(risks[model.name, horizon], kept)
                else:
                    continue
                scored.scores[model.name, horizon] = {
                    "entry_age": times.entry_age,
                    "end_age": times.entry_age + years,
                    **scores,
                }
        return scored

    def _checked(self, model: Model, given: Hazards, times: Times, people: People) -> CohortHazards:
        hazards = CohortHazards(checked_hazards(model, given), times.entry_age)
        reason = f"{model.name} gives this row no valid hazard: check {listing(self.reads[model.name]) or 'it'}"
        people.reject(~hazards.valid, None, reason)

        def reject_outside(outside: Mask, column: str, what: str) -> None:
            (starts, ends), clock = hazards.span, "years of follow-up" if given._from_entry else "ages"
            for first, last in np.unique([starts[outside], ends[outside]], axis=1).T:
                ages = f"{first:g} to {last:g}" if last < np.inf else f"{first:g} and over"
                these = outside & (starts == first) & (ends == last)
                people.reject(these, column, what.replace("{}", f"the {clock} of {model.name} ({ages})"))

        entry, column = times.entry_age, self.cohort.entry[0]
        outside = (entry < hazards.first_age - TIE) | (entry >= hazards.last_age - TIE)
        reject_outside(outside, column, "the entry age is outside {}: leave the row out, or use another model")
        for horizon in self._job.horizons:
            if horizon.kind == "exit" and self.cohort.followed:
                continue  # follow-up is cut at the last age, and this horizon with it
            beyond = entry + horizon.years(entry, times.follow_up) > hazards.last_age + TIE
            blamed = self.cohort.exit[0] if horizon.kind == "exit" and self.cohort.exit else column
            reject_outside(beyond, blamed, f"the horizon {horizon} ends beyond {{}}: choose a nearer one")
        return hazards


def _take(arrays: dict[str, Floats], rows: Mask) -> dict[str, Floats]:
    return {name: array[rows] for name, array in arrays.items()}


def _choose_columns(model: AnyModel, layout: ColumnMap) -> list[str]:
    needs = [(need,) if isinstance(need, str) else need for need in model.columns]
    present = [name for name in model.optional_columns if layout.has(name)]
    exact = [layout.theirs(name) for name in present if layout.is_exact(name)]
    needs += [(name,) for name in present if layout.is_exact(name) or layout.theirs(name) not in exact]
    return [layout.choose(f"the model {model.name}", *((name,) for name in need))[0] for need in needs]


def _check_horizons(model: AnyModel, job: Job) -> list[str]:
    lacking = [h for h in job.horizons if not has_risk_at(model, h)]
    if lacking and (lacking == job.horizons or (job.validates and job.horizons[0] in lacking)):
        add = "add its column under `risk`, or " * isinstance(model, Precomputed)
        raise JobError(
            f"The model {model.name} has no risk for the horizon {lacking[0]}: {add}put first in `horizons` "
            "one "
            "that it has."
        )
    return [f"it has no risk for the horizons {listing(lacking)}, so no scores there"] if lacking else []
