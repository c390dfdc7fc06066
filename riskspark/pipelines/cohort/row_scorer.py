"""The work of the first pass: a batch of input rows to its scores, its rejections and what later passes see."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import MOMENT, Ints, Mask
from riskspark.core.errors import JobError
from riskspark.engine.base import InputRows, ProcessedBatch
from riskspark.inputs import values
from riskspark.inputs.cohort import Outcome, Times, choose_id, read_ids
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.header import Header, loosely
from riskspark.inputs.people import Joined, Rejections
from riskspark.models.base import AnyModel
from riskspark.models.hazards import Scores
from riskspark.models.precomputed import Precomputed
from riskspark.output.tables import SCHEMAS, table_of
from riskspark.pipelines.cohort.families import Families
from riskspark.pipelines.cohort.measurements import Measurements, at_landmark
from riskspark.pipelines.cohort.rejected import accounted, opening
from riskspark.pipelines.cohort.scoring import Scored, Scorer
from riskspark.pipelines.cohort.study import StudyReader
from riskspark.pipelines.job import Job
from riskspark.statistics.batch import Batch, Prediction
from riskspark.statistics.sampling import sampling_units

ScoreRows = list[tuple[dict[str, str], Scores]]
"""Parts of the table `scores`: the columns that name each, and its numbers."""


class Headers(NamedTuple):
    cohort: Header
    pedigrees: Header | None
    measurements: Header | None


class RowScorer:
    """Rows in, a `ProcessedBatch` out. Every row ends up in `scores` or in `rejected`, never both."""

    def __init__(
        self,
        job: Job,
        models: Sequence[AnyModel],
        headers: Headers,
        study: StudyReader | None = None,
        outcome: Outcome | None = None,
        fitting: bool = False,
    ) -> None:
        """While `fitting`, no scores are kept. Of the job's landmarks, it takes the first."""
        header, pedigrees, measured = headers
        self._landmark = job.landmarks[0] if job.landmarks else None
        self.measurements = Measurements(job.measurements, measured) if job.measurements and measured else None
        self._layout = ColumnMap(
            header, job.input, measured=self.measurements.offered if self.measurements else ()
        )
        self._id = choose_id(self._layout, job)
        self.families = Families(job, self._layout, self._id, pedigrees) if pedigrees else None
        self._study, self.fitting, self.grouped = study, fitting, bool(study and study.grouped)
        if study:
            study.choose(self._layout)
        if self.measurements:
            self.measurements.choose_origin(self._layout)
        self.scorer = Scorer(job, models, self._layout, outcome)
        self.columns, self.weighted = self._layout.positions, self.scorer.cohort.weighted
        self.notes = [*self.scorer.notes, *(self.families.notes if self.families else ())]
        self.notes += self.measurements.choose_values(self._layout) if self.measurements else []
        offered = self.measurements.offered if self.measurements else ()
        for model in models if self._landmark and self._landmark.value else ():
            source = getattr(model, "base", model)
            if isinstance(source, Precomputed) and not all(
                loosely(str(it)) in offered for it in source.columns
            ):
                raise JobError(
                    f"The risks of {model.name} run from entry: give those at each landmark in `measurements`."
                )
        self._keeps_study, self._may_repeat = (
            fitting or job.imputes_causes,
            job.job == "fit" and not job.landmarks,
        )
        self.key = self._layout.position((study and study.matched_set) or self._id)
        self._has_batch, self._horizons = job.validates or fitting, job.horizons
        self._labels, self._sampling = job.label_columns, job.sampling

    def folds(self, rows: InputRows) -> Ints:
        assert self._study
        return self._study.folds(self._layout.named(rows.columns, len(rows.positions)), self._id)

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        columns = self._layout.named(rows.columns, len(rows.positions))
        rejections = opening(rows)
        ids = read_ids(columns[self._id], self._id, rejections)
        or_else = ", or set start_stop: true" * self._may_repeat
        rejections.add(rows.repeated, self._id, f"duplicate id: keep one row for each person{or_else}")
        times = self.scorer.cohort.read(columns, rejections)
        if self._landmark:
            measured = (self.measurements, rows.relatives[-1]) if self.measurements else None
            columns, times = at_landmark(self._landmark, columns, rejections, times, measured)
        study = self._study and self._study.read(columns, rejections, times, self._id)
        relatives = self.families.joined(columns, rows.relatives[0]) if self.families else None
        found, batch = self._results(columns, rejections, relatives, times)

        kept, landmark = rejections.accepted, str(self._landmark) if self._landmark else None
        people, shared = int(kept.sum()), {"person_id": ids.filter(kept), "landmark": landmark}
        scores = [SCHEMAS["scores"].empty_table()]
        scores += [
            table_of("scores", people, {**shared, **about, **own}) for about, own in found if not self.fitting
        ]
        rejected, row_counts = accounted(self._layout, rows, columns, ids, rejections, landmark)
        for about, own in () if self.fitting else found:
            if "scenario" not in about:
                row_counts.risks[about["model"], about["horizon"], landmark] = np.array(
                    [own["absolute_risk"].sum(), people]
                )
        if batch and study and self._keeps_study:
            batch = replace(batch, study=study[kept])
        return ProcessedBatch({"scores": pa.concat_tables(scores), "rejected": rejected}, batch, row_counts)

    def _results(
        self, columns: Mapping[str, pa.Array], rejections: Rejections, relatives: Joined | None, times: Times
    ) -> tuple[ScoreRows, Batch | None]:
        scored, kept = self.scorer.score(columns, rejections, relatives, times), rejections.accepted
        rows = [
            ({"model": model, "horizon": str(horizon)}, it) for (model, horizon), it in scored.scores.items()
        ]
        return rows, self._batch(scored, columns, kept) if self._has_batch and kept.any() else None

    def _batch(self, scored: Scored, columns: Mapping[str, pa.Array], kept: Mask) -> Batch:
        times, first, people = scored.times, self._horizons[:1], len(scored.times.entry_age)
        unknown = np.full(people, np.nan)
        predictions = {
            model: Prediction(np.stack([unknown] * 2), hazards=it) for model, it in scored.hazards.items()
        }
        for (model, horizon), scores in scored.scores.items():
            if horizon in first:
                risks = np.stack([scores["absolute_risk"], scores.get("competing_absolute_risk", unknown)])
                later = {
                    h: scored.scores[model, h]["absolute_risk"]
                    for h in self._horizons[1:]
                    if h.kind == "years" and (model, h) in scored.scores
                }
                predictions[model] = Prediction(
                    risks, scores.get("cumulative_hazard"), scored.hazards.get(model), later
                )
        design = self._sampling.columns if self._sampling else []
        labels = {name: values.labels(columns[name].filter(kept)) for name in [*self._labels, *design]}
        return Batch(
            times.entry_age,
            np.full(people, MOMENT) if times.follow_up is None else times.follow_up,
            np.zeros(people, dtype=np.int8) if times.event is None else times.event,
            first[0].years(times.entry_age, times.follow_up) if first else unknown,
            times.potential_follow_up,
            {name: labels[name] for name in self._labels},
            scored.numbers,
            predictions,
            times.weight,
            sampling_units([labels[name] for name in design], people) if self._sampling else None,
        )
