"""Reading a cohort: from a batch of rows to its scores, its rejections and what later passes see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import MOMENT, Floats, Ints, Mask
from riskspark.core.errors import JobError
from riskspark.core.notes import Note, PeopleCount
from riskspark.engine.base import InputRows, ProcessedBatch, Related, Table
from riskspark.inputs import values
from riskspark.inputs.cohort import ID_ROUTES, Times, read_ids
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.failed_cells import reject_failed_cells
from riskspark.inputs.header import Header, loosely
from riskspark.inputs.people import PedigreeRows, People, Rejections
from riskspark.models.base import AnyModel
from riskspark.models.fitted.proportional import Subdistribution
from riskspark.models.fitted.recalibrated import layers_of
from riskspark.models.hazards import Scores
from riskspark.models.precomputed import Precomputed
from riskspark.output.tables import SCHEMAS, table_of
from riskspark.pipelines.cohort.families import Families
from riskspark.pipelines.cohort.ignored_sets import ColumnOfSets
from riskspark.pipelines.cohort.measurements import Measurements, at_landmark
from riskspark.pipelines.cohort.needs import CohortNeeds
from riskspark.pipelines.cohort.rejected import account_for, start_rejections
from riskspark.pipelines.cohort.scoring import Scored, Scorer
from riskspark.pipelines.cohort.start_stop import from_first_rows
from riskspark.pipelines.cohort.study import StudyReader
from riskspark.pipelines.request import Inputs
from riskspark.statistics.batch import Batch, Prediction
from riskspark.statistics.sampling import sampling_units


class ScorePart(NamedTuple):
    """The rows of the table `scores` that one batch has for one model, horizon and scenario."""

    names: dict[str, str]
    """The columns that are the same in each row: `model`, `horizon` and perhaps `scenario`."""
    numbers: Scores


@dataclass(frozen=True)
class CohortHeaders:
    """The column names of a cohort and of its related tables."""

    cohort: Header
    pedigrees: Header | None
    measurements: Header | None

    @classmethod
    def open(cls, inputs: Inputs, needs: CohortNeeds, models: Sequence[AnyModel]) -> "CohortHeaders":
        """Open the tables that these models and needs call for, and return their headers."""
        cohort, pedigrees = inputs.open_cohort(any(model.reads_pedigrees for model in models))
        measurements = inputs.open("measurements").header if needs.measurements else None
        return cls(cohort.header, pedigrees.header if pedigrees else None, measurements)


class RowScorer:
    """The `RowReader` of a cohort. Every person ends up in `scores` or in `rejected`, never in both."""

    def __init__(
        self,
        needs: CohortNeeds,
        models: Sequence[AnyModel],
        headers: CohortHeaders,
        study: StudyReader | None = None,
    ) -> None:
        """Choose every column that the job reads, and raise if the input lacks one."""
        self.needs = needs
        self._study = study
        self._measurements = None
        if needs.measurements and headers.measurements:
            self._measurements = Measurements(needs.measurements, headers.measurements)
        measured = self._measurements.offered if self._measurements else ()

        self._column_map = ColumnMap(headers.cohort, needs.source, measured=measured)
        (self.id_column,) = self._column_map.choose("every job", *ID_ROUTES)
        if self.id_column in needs.source.constants:
            raise JobError(f"{self.id_column} cannot be a constant: each person needs their own.")
        self._families = (
            Families(needs, self._column_map, self.id_column, headers.pedigrees) if headers.pedigrees else None
        )
        if study:
            study.choose(self._column_map)
        for column in needs.censoring.columns if needs.censoring else ():
            self._column_map.choose("censoring", (column,))
        if self._measurements:
            self._measurements.choose_origin(self._column_map)
        self.scorer = Scorer(needs, models, self._column_map)

        self.notes = list(self.scorer.notes)
        if self._families:
            self.notes += self._families.notes
        if self._measurements:
            self.notes += self._measurements.choose_values(self._column_map)
        if needs.landmark and needs.landmark.value:
            _refuse_risks_from_entry(models, measured)
            if self._measurements:
                self._measurements.risk_columns = {name for model in models for name in _risk_columns(model)}

        if needs.start_stop and not needs.writes_scores:
            # Only a person's first row is ever scored, so no model or horizon may keep a row from the fit.
            self.scorer = Scorer(replace(needs, horizons=[], covariates={}), [], self._column_map)

        allows_for_matching = study is not None and study.allows_for_matching
        self._column_of_sets = None if allows_for_matching else ColumnOfSets.choose(self._column_map, needs)

        self.columns = self._column_map.positions
        self.key = self._column_map.key_position(
            study.matched_set if study and study.matched_set else self.id_column
        )
        self.grouped = bool(study and study.grouped)
        self.writes_scores = needs.writes_scores
        self.weighted = self.scorer.times_reader.weighted

    def related(self, tables: Mapping[str, Table]) -> list[Related]:
        """Return how the pedigrees and the measurements join the cohort."""
        joins = []
        if self._families:
            joins.append(self._families.related(tables["pedigrees"]))
        if self._measurements:
            joins.append(self._measurements.related(tables["measurements"], self.key))
        return joins

    def unmatched_notes(self, counts: Sequence[int]) -> list[Note]:
        """Return notes on the relatives and the measurements that belong to nobody in the cohort."""
        openings = []
        if self._families:
            openings.append("In the pedigrees, {count:,} people have no family_id")
        if self._measurements:
            openings.append("In the measurements, {count:,} rows have no person_id")
        return [
            Note(
                "unmatched_rows", opening + ", or one that nobody in the cohort has.", count=PeopleCount(count)
            )
            for opening, count in zip(openings, counts, strict=True)
            if count
        ]

    def folds(self, rows: InputRows) -> Ints:
        """Return each row's fold of cross-validation."""
        assert self._study
        return self._study.folds(self._column_map.named(rows.columns, len(rows.positions)), self.id_column)

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        """Check and score one batch."""
        needs = self.needs
        columns = self._column_map.named(rows.columns, len(rows.positions))
        rejections = start_rejections(rows)
        if self._column_map.has_failed_cells:
            reject_failed_cells(columns, rejections)
        ids = read_ids(columns[self.id_column], self.id_column, rejections)
        rejections.add(rows.repeated, self.id_column, self._repeated_id_reason())
        times = self.scorer.times_reader.read(columns, rejections)
        if needs.landmark:
            measured = (self._measurements, rows.relatives[-1]) if self._measurements else None
            columns, times = at_landmark(needs.landmark, columns, rejections, times, measured)
        study = self._study.read(columns, rejections, times, self.id_column) if self._study else None
        if study and needs.start_stop and needs.writes_scores:
            times = from_first_rows(study, times, columns, rejections)
        censoring_variables = None
        if needs.censoring:
            censoring_variables = needs.censoring.read(People(columns, rejections, times.entry_age))
        relatives = self._families.joined(columns, rows.relatives[0]) if self._families else None
        parts, batch = self.score(columns, rejections, relatives, times)

        kept = rejections.accepted
        if batch and study and needs.keeps_study:
            batch = replace(batch, study=study[kept])
        if batch and censoring_variables:
            batch = replace(batch, censoring_variables=censoring_variables[kept])
        if self._column_of_sets:
            self._column_of_sets.count(columns, times, rejections)
        landmark = str(needs.landmark) if needs.landmark else None
        rejected, row_counts = account_for(self._column_map, rows, columns, ids, rejections, landmark)
        scores = [SCHEMAS["scores"].empty_table()]
        person_columns = {"person_id": ids.filter(kept), "landmark": landmark}
        for names, numbers in parts if needs.writes_scores else ():
            scores.append(table_of("scores", int(kept.sum()), {**person_columns, **names, **numbers}))
            if "scenario" not in names:
                row_counts.risks[names["model"], names["horizon"], landmark] = _sum_and_count(
                    numbers["absolute_risk"]
                )
        return ProcessedBatch({"scores": pa.concat_tables(scores), "rejected": rejected}, batch, row_counts)

    def score(
        self,
        columns: Mapping[str, pa.Array],
        rejections: Rejections,
        relatives: PedigreeRows | None,
        times: Times,
    ) -> tuple[list[ScorePart], Batch | None]:
        """Return the accepted people's scores, and what later passes see of them. A subclass may add more."""
        scored = self.scorer.score(columns, rejections, relatives, times)
        parts = [
            ScorePart({"model": model, "horizon": str(horizon)}, scores)
            for (model, horizon), scores in scored.scores.items()
        ]
        kept = rejections.accepted
        batch = self.batch_of(scored, columns, kept) if self.needs.keeps_batch and kept.any() else None
        return parts, batch

    def batch_of(self, scored: Scored, columns: Mapping[str, pa.Array], kept: Mask) -> Batch:
        """Return what the statistics of later passes see of the accepted people."""
        needs = self.needs
        times = scored.times
        people = len(times.entry_age)
        label_columns = [*needs.label_columns, *needs.sampling_columns]
        labels = {name: values.labels(columns[name].filter(kept)) for name in label_columns}
        units = None
        if needs.sampling:
            units = sampling_units([labels[name] for name in needs.sampling_columns], people)
        years_to_horizon = np.full(people, np.nan)
        if needs.horizons:
            years_to_horizon = needs.horizons[0].years(times.entry_age, times.follow_up)
        return Batch(
            entry_age=times.entry_age,
            follow_up=np.full(people, MOMENT) if times.follow_up is None else times.follow_up,
            event=np.zeros(people, dtype=np.int8) if times.event is None else times.event,
            horizon=years_to_horizon,
            potential_follow_up=times.potential_follow_up,
            labels={name: labels[name] for name in needs.label_columns},
            numbers=scored.numbers,
            predictions=self._predictions(scored),
            sampling_weight=times.weight,
            units=units,
        )

    def _predictions(self, scored: Scored) -> dict[str, Prediction]:
        """Return each model's hazards, its risks at the first horizon, and those at the later ones in years."""
        unknown = np.full(len(scored.times.entry_age), np.nan)
        horizons = self.needs.horizons
        predictions = {}
        for model in (model.name for model in self.scorer.models):
            hazards = scored.hazards.get(model)
            first = scored.scores.get((model, horizons[0])) if horizons else None
            if first is not None:
                risks = np.stack([first["absolute_risk"], first.get("competing_absolute_risk", unknown)])
                later = {
                    horizon: scored.scores[model, horizon]["absolute_risk"]
                    for horizon in horizons[1:]
                    if horizon.kind == "years" and (model, horizon) in scored.scores
                }
                predictions[model] = Prediction(risks, first.get("cumulative_hazard"), hazards, later)
            elif hazards is not None:
                predictions[model] = Prediction(np.stack([unknown, unknown]), hazards=hazards)
        return predictions

    def _repeated_id_reason(self) -> str:
        reason = "duplicate id: keep one row for each person"
        if self.needs.could_be_start_stop and self.needs.landmark is None:
            reason += ", or set start_stop: true"
        return reason


def _sum_and_count(risks: Floats) -> Floats:
    """Return the sum and the number of the risks that are not blank."""
    blank = np.isnan(risks)
    present = risks[~blank] if blank.any() else risks
    return np.array([present.sum(), len(present)])


def _risk_columns(model: AnyModel) -> list[str]:
    """Return the columns of the precomputed risks that a model is, or is built on."""
    source = layers_of(model)[-1]
    return list(map(str, source.columns)) if isinstance(source, Precomputed) else []


def _is_fine_gray_from_entry(model: AnyModel) -> bool:
    if not isinstance(model, Subdistribution) or model.time_scale.scale != "follow_up":
        return False
    return not (model.landmark or model.can_start_later)


def _refuse_risks_from_entry(models: Sequence[AnyModel], measured: Sequence[str]) -> None:
    """Refuse at a later landmark a model that has risks from entry alone, unless they are measured anew."""
    for model in models:
        if _is_fine_gray_from_entry(layers_of(model)[-1]):
            raise JobError(
                f"The risks of {model.name} run from entry, and a Fine-Gray model cannot tell who is still "
                "alive at a landmark: give its fit the same `landmarks`, or use cox."
            )
        if not all(loosely(name) in measured for name in _risk_columns(model)):
            raise JobError(
                f"The risks of {model.name} run from entry: give those at each landmark in `measurements`."
            )
