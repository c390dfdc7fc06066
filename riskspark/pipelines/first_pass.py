"""The work of the first pass: a batch of input rows to its scores, its rejections and what later passes see."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from riskspark.arrays import MOMENT, Ints, Mask
from riskspark.batch import Batch, Prediction
from riskspark.engine.base import Piece, Rows
from riskspark.inputs import values
from riskspark.inputs.cohort import Outcome, choose_id, read_ids
from riskspark.inputs.layout import Layout
from riskspark.job import Job
from riskspark.models.base import AnyModel
from riskspark.pipelines.families import Families
from riskspark.pipelines.rejected import accounted, opening
from riskspark.pipelines.scoring import Scored, Scorer
from riskspark.pipelines.study import StudyReader
from riskspark.sampling import sampling_units
from riskspark.tables import SCHEMAS, table_of


class FirstPass:
    """Rows in, a `Piece` out. Every row ends up in `scores` or in `rejected`, never both."""

    def __init__(
        self,
        job: Job,
        models: Sequence[AnyModel],
        header: Sequence[str],
        pedigrees: Sequence[str] | None,
        study: StudyReader | None = None,
        outcome: Outcome | None = None,
        fitting: bool = False,
    ) -> None:
        """`header` and `pedigrees` are the columns of the two tables. While `fitting`, no scores are kept."""
        self._layout = Layout(header, job.input)
        self._id = choose_id(self._layout, job)
        self.families = Families(job, self._layout, self._id, pedigrees) if pedigrees else None
        self._study, self.fitting, self.grouped = study, fitting, bool(study and study.grouped)
        if study:
            study.choose(self._layout)
        self.scorer = Scorer(job, models, self._layout, outcome)
        self.columns, self.weighted = self._layout.positions, self.scorer.cohort.weighted
        self.notes = [*self.scorer.notes, *(self.families.notes if self.families else ())]
        self.key = self._layout.position((study and study.matched_set) or self._id)
        self._has_batch, self._horizons = job.validates or fitting, job.horizons
        self._labels, self._sampling = job.label_columns, job.sampling

    def folds(self, rows: Rows) -> Ints:
        assert self._study
        return self._study.folds(self._layout.named(rows.columns, len(rows.positions)), self._id)

    def __call__(self, rows: Rows) -> Piece:
        columns = self._layout.named(rows.columns, len(rows.positions))
        rejections = opening(rows)
        ids = read_ids(columns[self._id], self._id, rejections)
        or_else = ", or set start_stop: true" * bool(self._study)
        rejections.add(rows.repeated, self._id, f"duplicate id: keep one row for each person{or_else}")
        times = self.scorer.cohort.read(columns, rejections)
        study = self._study and self._study.read(columns, rejections, times, self._id)
        relatives = self.families.joined(columns, *rows.relatives) if self.families else None
        scored = self.scorer.score(columns, rejections, relatives, times)

        kept = rejections.accepted
        people, kept_ids = int(kept.sum()), ids.filter(kept)
        scores = [SCHEMAS["scores"].empty_table()]
        for (model, horizon), found in () if self.fitting else scored.scores.items():
            about = {"person_id": kept_ids, "model": model, "horizon": str(horizon)}
            scores.append(table_of("scores", people, about | found))
        rejected, census = accounted(self._layout, rows, columns, ids, rejections)
        batch = self._batch(scored, columns, kept) if self._has_batch and people else None
        if batch and study and self.fitting:
            batch = replace(batch, study=study[kept])
        return Piece({"scores": pa.concat_tables(scores), "rejected": rejected}, batch, census)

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
