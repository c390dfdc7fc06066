"""Checking a batch of people against each model and horizon, and scoring those who stand.

A person has no risk at a horizon that she has already reached, or that ends beyond a model's ages. Her scores
there are blank, and she keeps her other horizons. She is rejected if that leaves a model no horizon for her, or
if the job cannot do without that horizon.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import TIE, Floats, Mask
from riskspark.core.checks import split_notes
from riskspark.core.errors import JobError, listing
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note
from riskspark.inputs.cohort import STANDARD_COLUMNS, Times
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import PedigreeRows, People, Rejections, Scenario
from riskspark.kernels.hazards import integrate
from riskspark.models.base import (
    AnyModel,
    Model,
    RiskModel,
    checked_scores,
    has_risk_at,
    hazards_now,
    hazards_of,
)
from riskspark.models.fitted.extrapolation import note_extrapolation
from riskspark.models.fitted.recalibrated import BuiltOnAnother
from riskspark.models.fitted.saved import Saved
from riskspark.models.hazards import CohortHazards, Hazards, Scores, projected
from riskspark.models.precomputed import Precomputed
from riskspark.pipelines.cohort import age_copies
from riskspark.pipelines.cohort.needs import CohortNeeds
from riskspark.pipelines.cohort.times import TimesReader

PLAUSIBLE_HAZARD = 1.0
"""A mean hazard above this, a year, suggests rates in the wrong unit."""

ByHorizon = dict[Horizon, Mask]


@dataclass
class Scored:
    """A batch's accepted people."""

    times: Times
    scores: dict[tuple[str, Horizon], Scores]
    """The columns of `scores`, by model and horizon."""
    hazards: dict[str, CohortHazards]
    numbers: dict[str, Floats]
    """The numeric covariates."""


@dataclass(frozen=True)
class _ModelHazards:
    """What a model of hazards gave for all of a batch's rows, rejected or not."""

    answer: Hazards
    hazards: CohortHazards
    average: CohortHazards | None
    """The hazards of an average person of the same age, if the model has them."""
    beyond_ages: ByHorizon
    """The rows for which each horizon ends beyond the model's ages."""


class Scorer:
    """Built on the driver from the input's header; scores batches on the executors."""

    def __init__(self, needs: CohortNeeds, models: Sequence[AnyModel], column_map: ColumnMap) -> None:
        self._needs = needs
        self.models = models
        self.column_map = column_map
        self.times_reader = TimesReader(column_map, needs)
        self.reads = {model.name: _choose_columns(model, column_map) for model in models}
        """The columns that each model reads."""
        columns_by_key = {
            "group_by": needs.group_by,
            "calibration_covariates": list(needs.covariates),
            "sampling": needs.sampling_columns,
        }
        for key, columns in columns_by_key.items():
            for column in columns:
                column_map.choose(key, (column,))
        self.times_reader.watch_unread_columns(column_map)
        column_map.check_unused(STANDARD_COLUMNS)

        self.notes = [*column_map.notes, *column_map.loose_matches]
        for model in models:
            self.notes += _near_miss_notes(model, column_map)
        for model in models:
            self.notes += _notes_on_model(model, needs)
        self._variables_on_rates = [each for model in models for each in age_copies.variables_on_rates(model)]
        ages = age_copies.mapped_to_entry_age(self._variables_on_rates, column_map)
        self.notes += map(age_copies.counts_age_twice, ages)

    def only(self, models: Sequence[AnyModel]) -> "Scorer":
        """Return a scorer for some of these models, which reads the same columns."""
        scorer = copy(self)
        scorer.models = models
        return scorer

    def score(
        self,
        columns: Mapping[str, pa.Array],
        rejections: Rejections,
        pedigrees: PedigreeRows | None = None,
        times: Times | None = None,
        scenario: Scenario | None = None,
    ) -> Scored:
        """Reject the rows that any model cannot score, and score the rest.

        The caller gives `times` if it has read them already, and the `scenario` if one has changed the columns.
        """
        times = times or self.times_reader.read(columns, rejections)
        everyone = People(columns, rejections, times.entry_age)
        reached = self._reject_past_horizons(everyone, times)
        numbers = {name: everyone.number(name) for name in self._needs.numeric_covariates}

        hazards: dict[str, _ModelHazards] = {}
        risks: dict[str, dict[Horizon, Scores]] = {}
        people_of: dict[str, People] = {}
        for model in self.models:
            model_columns = {name: columns[name] for name in self.reads[model.name]}
            people = People(
                model_columns, rejections, times.entry_age.copy(), pedigrees, self.times_reader.followed
            )
            people.scenario = scenario
            people.years_since_entry = times.years_to_landmark
            people_of[model.name] = people
            with np.errstate(all="ignore"):  # Rejected rows hold NaN, and a bad result is rejected in its turn.
                if isinstance(model, Model):
                    hazards[model.name] = self._hazards(model, people, times, reached)
                else:
                    risks[model.name] = self._risks(model, people, reached)

        age_copies.add_age_sums(self._variables_on_rates, columns, times.entry_age, rejections)
        kept = rejections.accepted
        kept_hazards = {name: model_hazards.hazards[kept] for name, model_hazards in hazards.items()}
        scored = Scored(times[kept], {}, kept_hazards, _take(numbers, kept))
        for model in self.models:
            for horizon in self._needs.horizons:
                lacks_risk = reached[horizon]
                if model.name in hazards:
                    scores = _projected_scores(model.name, hazards[model.name], horizon, scored, everyone)
                    lacks_risk = lacks_risk | hazards[model.name].beyond_ages[horizon]
                elif horizon in risks[model.name]:
                    end_age = scored.times.entry_age + horizon.years(
                        scored.times.entry_age, scored.times.follow_up
                    )
                    scores = {"end_age": end_age, **_take(risks[model.name][horizon], kept)}
                else:
                    continue
                scores = _blanked(scores, lacks_risk[kept])
                scored.scores[model.name, horizon] = {"entry_age": scored.times.entry_age, **scores}
            if isinstance(model, Saved | BuiltOnAnother):
                note_extrapolation(model, people_of[model.name], _years_scored(model, scored, kept))
        return scored

    def _reject_past_horizons(self, people: People, times: Times) -> ByHorizon:
        """Return the rows that have reached each horizon by their entry, and reject those that must go."""
        horizons = self._needs.horizons
        reached = {horizon: horizon.years(times.entry_age, times.follow_up) <= TIE for horizon in horizons}
        for horizon, rows in self._must_be_rejected(reached).items():
            reason = f"entry is not before the horizon {horizon}: drop the row or the horizon"
            people.reject(rows, self.times_reader.entry[0], reason)
        for horizon, rows in reached.items():
            if rows.any():
                people.note(rows, f"There is no risk at the horizon {horizon} where entry is not before it")
        return reached

    def _must_be_rejected(self, lacking: ByHorizon) -> ByHorizon:
        """Return, of the rows that lack a risk at each horizon, those that cannot be kept for their others."""
        if not lacking:
            return {}
        lacks_all = np.logical_and.reduce(list(lacking.values()))
        required = self._needs.required_horizons
        return {horizon: rows if horizon in required else lacks_all for horizon, rows in lacking.items()}

    def _risks(self, model: RiskModel, people: People, reached: ByHorizon) -> dict[Horizon, Scores]:
        """Return a risk model's scores at each horizon that it covers, blank where that is beyond its reach."""
        scores = {}
        beyond_by_reason = {}
        lacking = {}
        for horizon in filter(model.covers, self._needs.horizons):
            answer = checked_scores(model, people, horizon)
            beyond_by_reason[horizon] = people.rejections.take_back_beyond_horizon()
            beyond = np.zeros(len(people), dtype=bool)
            for rows, _ in beyond_by_reason[horizon]:
                beyond |= rows
            _note_beyond_ages(people, model, horizon, beyond)
            scores[horizon] = _blanked(answer, beyond)
            lacking[horizon] = beyond | reached[horizon]
        for horizon, rejected in self._must_be_rejected(lacking).items():
            for rows, reason in beyond_by_reason[horizon]:
                people.reject(rejected & rows, None, reason)
        return scores

    def _hazards(self, model: Model, people: People, times: Times, reached: ByHorizon) -> _ModelHazards:
        answer = hazards_of(model, people)
        hazards, beyond_ages = self._checked(model, answer, people, times, reached)
        average = None
        average_answer = hazards_now(model, people, model.average_hazards)
        if average_answer is not None:
            average, average_beyond = self._checked(model, average_answer, people, times, reached)
            beyond_ages = {horizon: rows | average_beyond[horizon] for horizon, rows in beyond_ages.items()}
        for horizon, rows in beyond_ages.items():
            _note_beyond_ages(people, model, horizon, rows)
        return _ModelHazards(answer, hazards, average, beyond_ages)

    def _checked(
        self, model: Model, answer: Hazards, people: People, times: Times, reached: ByHorizon
    ) -> tuple[CohortHazards, ByHorizon]:
        """Reject the rows with unusable hazards. Return the hazards, and the rows beyond their ages."""
        hazards = CohortHazards(answer, times.entry_age)
        suspects = listing(self.reads[model.name]) or "it"
        people.reject(~hazards.valid, None, f"{model.name} gives this row no valid hazard: check {suspects}")

        entry_column = self.times_reader.entry[0]
        outside = (times.entry_age < hazards.first_age - TIE) | (times.entry_age >= hazards.last_age - TIE)
        for rows, ages in _by_span(model, hazards, outside):
            reason = f"the entry age is outside {ages}: leave the row out, or use another model"
            people.reject(rows, entry_column, reason)

        beyond = {horizon: self._ends_beyond(horizon, hazards, times) for horizon in self._needs.horizons}
        lacking = {horizon: rows | reached[horizon] for horizon, rows in beyond.items()}
        exit_route = self.times_reader.exit
        for horizon, rejected in self._must_be_rejected(lacking).items():
            column = exit_route[0] if horizon.kind == "exit" and exit_route else entry_column
            for rows, ages in _by_span(model, hazards, rejected & beyond[horizon]):
                people.reject(rows, column, f"the horizon {horizon} ends beyond {ages}: choose a nearer one")
        return hazards, beyond

    def _ends_beyond(self, horizon: Horizon, hazards: CohortHazards, times: Times) -> Mask:
        if horizon.kind == "exit" and self.times_reader.followed:
            # Follow-up is cut at the model's last age, and this horizon with it.
            return np.zeros(len(times.entry_age), dtype=bool)
        return times.entry_age + horizon.years(times.entry_age, times.follow_up) > hazards.last_age + TIE


def _note_beyond_ages(people: People, model: AnyModel, horizon: Horizon, rows: Mask) -> None:
    if rows.any():
        remark = f"{model.name} has no risk at the horizon {horizon} where that is beyond its ages or follow-up"
        people.note(rows, remark)


def _by_span(model: AnyModel, hazards: CohortHazards, rows: Mask) -> list[tuple[Mask, str]]:
    """Split rows by the ages that the model covers for them, and return each part with those ages in words."""
    if not rows.any():
        return []
    starts, ends = hazards.span
    scale = "years of follow-up" if hazards.from_entry else "ages"
    parts = []
    for first, last in np.unique([starts[rows], ends[rows]], axis=1).T:
        span = f"{first:g} to {last:g}" if last < np.inf else f"{first:g} and over"
        parts.append((rows & (starts == first) & (ends == last), f"the {scale} of {model.name} ({span})"))
    return parts


def _projected_scores(
    model: str, model_hazards: _ModelHazards, horizon: Horizon, scored: Scored, everyone: People
) -> Scores:
    """Return the accepted people's risks and cumulative hazards from entry to a horizon."""
    kept = everyone.rejections.accepted
    hazards = scored.hazards[model]
    entry_age = scored.times.entry_age
    years = np.clip(horizon.years(entry_age, scored.times.follow_up), 0.0, hazards.last_age - entry_age)

    scores = projected(model_hazards.answer, hazards, kept, entry_age, years)
    scores |= _take(model_hazards.answer.extra_scores, kept)
    if model_hazards.average is not None:
        average = model_hazards.average[kept].factored
        scores["average_risk"] = integrate(average, entry_age, years).absolute_risk[0]

    implausible = np.zeros_like(kept)
    implausible[kept] = scores["cumulative_hazard"] > PLAUSIBLE_HAZARD * years
    everyone.note(implausible, f"{model} gives a hazard above {PLAUSIBLE_HAZARD:g} a year, so check its units")
    return {"end_age": entry_age + years, **scores}


def _years_scored(model: AnyModel, scored: Scored, kept: Mask) -> list[Floats]:
    """Return for each horizon the years over which a model scored each row, or 0 if it gave no risk."""
    by_horizon = []
    for (name, _), scores in scored.scores.items():
        if name == model.name:
            years = np.zeros(len(kept))
            years[kept] = np.nan_to_num(scores["end_age"] - scores["entry_age"])
            by_horizon.append(years)
    return by_horizon


def _blanked(scores: Scores, lacks_risk: Mask) -> Scores:
    if not lacks_risk.any():
        return scores
    return {name: np.where(lacks_risk, np.nan, column) for name, column in scores.items()}


def _take(arrays: Mapping[str, Floats], rows: Mask) -> dict[str, Floats]:
    return {name: array[rows] for name, array in arrays.items()}


def _choose_columns(model: AnyModel, column_map: ColumnMap) -> list[str]:
    """Choose the columns that a model needs, and the optional ones that the input has."""
    alternatives = [(need,) if isinstance(need, str) else need for need in model.columns]
    present = [name for name in model.optional_columns if column_map.has(name)]
    exactly_matched = [column_map.theirs(name) for name in present if column_map.is_exact(name)]
    for name in present:
        # A column that has the exact name of one optional column is not also a loose match for another.
        if column_map.is_exact(name) or column_map.theirs(name) not in exactly_matched:
            alternatives.append((name,))
    chosen = []
    for names in alternatives:
        routes = [(name,) for name in names]
        chosen.append(column_map.choose(f"the model {model.name}", *routes)[0])
    return chosen


def _near_miss_notes(model: AnyModel, column_map: ColumnMap) -> list[Note]:
    near_misses = column_map.near_misses(model.optional_columns)
    if not near_misses:
        return []
    template = "{model} does not read {columns}: rename or map any that it should."
    return [Note("column_not_read", template, model=model.name, columns=listing(near_misses))]


def model_notes(model: AnyModel | Saved) -> list[Note]:
    """Return what a model says about itself, with its name."""
    remarks, warnings = split_notes(getattr(model, "notes", ()))
    notes = [Note("model_remark", "{model}: {remark}.", model=model.name, remark=remark) for remark in remarks]
    return [*notes, *(warning.about(model.name) for warning in warnings)]


def _notes_on_model(model: AnyModel, needs: CohortNeeds) -> list[Note]:
    notes = []
    fitted_at = model.provenance.get("landmark") if isinstance(model, Saved) else None
    if fitted_at and needs.landmark is None:
        template = "{model} was fitted at the landmark {landmark}: each row must be as of then."
        notes.append(Note("fitted_at_landmark", template, model=model.name, landmark=fitted_at))
    notes += model_notes(model)
    lacking = _horizons_without_risk(model, needs)
    if lacking:
        template = "{model}: it has no risk for the horizons {horizons}, so no scores there."
        notes.append(Note("horizon_not_covered", template, model=model.name, horizons=listing(lacking)))
    return notes


def _horizons_without_risk(model: AnyModel, needs: CohortNeeds) -> list[Horizon]:
    """Return the horizons at which a model has no risk for anyone, if the job can do without them."""
    lacking = [horizon for horizon in needs.horizons if not has_risk_at(model, horizon)]
    if not lacking:
        return []
    if len(lacking) == len(needs.horizons) or (needs.validates and needs.horizons[0] in lacking):
        mend = "put first in `horizons` one that it has"
        if isinstance(model, Precomputed):
            mend = f"add its column under `risk`, or {mend}"
        raise JobError(f"The model {model.name} has no risk for the horizon {lacking[0]}: {mend}.")
    return lacking
