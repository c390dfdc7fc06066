"""The work of the pass that scores the exams.

Each exam's cumulative risks go to `scores` as means over sets that were imputed without its outcome. The means
and quartiles of `metrics` are over the sets of the fits, whose outcomes they need if they are to be unbiased.
The risks of each single set are too many to keep, so this same pass makes every sum that needs them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats
from riskspark.core.settings import Value
from riskspark.engine.base import InputRows, ProcessedBatch
from riskspark.imputation.sample import Units
from riskspark.inputs import values
from riskspark.output.tables import table_of
from riskspark.pipelines.screening.cumulative import RoundRisk, Scenario, cumulative_risks
from riskspark.pipelines.screening.distribution import (
    ExamGroups,
    GroupedRisks,
    RiskTallies,
    tally_cumulative_risks,
)
from riskspark.pipelines.screening.exams import Exams, weight_of
from riskspark.pipelines.screening.imputed_sets import ImputedSets
from riskspark.pipelines.screening.population import Standardisation
from riskspark.pipelines.screening.reader import CheckedRows, ExamReader
from riskspark.pipelines.screening.records import DERIVED_COLUMNS
from riskspark.pipelines.screening.validation import Validation, ValidationSums


@dataclass(frozen=True)
class ModelSums:
    """One model's sums over some exams. These add."""

    cumulative: RiskTallies
    validation: ValidationSums | None

    def __add__(self, other: "ModelSums") -> "ModelSums":
        validation = None
        if self.validation and other.validation:
            validation = self.validation + other.validation
        return ModelSums(self.cumulative + other.cumulative, validation)


@dataclass(frozen=True)
class SumsByModel:
    """Each model's sums, by its name. These add."""

    sums: Mapping[str, ModelSums]

    def __add__(self, other: "SumsByModel") -> "SumsByModel":
        return SumsByModel({model: sums + other.sums[model] for model, sums in self.sums.items()})


class Projected(NamedTuple):
    """What one model makes of some exams, or of some rows."""

    mean_risks: Floats
    """The cumulative risks as [scenario, exam or row], each a mean over the imputed sets."""
    sums: ModelSums


@dataclass(frozen=True)
class Projection:
    """What the executors need to project and to validate one model."""

    sets: ImputedSets
    sets_for_scores: ImputedSets | None
    """The sets that never see an outcome. There are none if no exam lacks a predictor."""
    by_cause: Sequence[RoundRisk]
    scenarios: Sequence[Scenario]
    held: Mapping[str, Value]
    groups: ExamGroups
    standardisation: Standardisation | None
    validation: Validation | None
    """There is none if the input has no outcomes."""

    def of_rows(self, batch: Exams) -> Projected:
        """Project a batch. A row that stands for several exams gets the mean of their risks."""
        rows = len(batch.rows)
        total_risks = np.zeros((len(self.scenarios), rows))
        sums = None
        for chunk in batch.chunks():
            projected = self._of_exams(chunk.exams)
            for total, risk in zip(total_risks, projected.mean_risks, strict=True):
                total += np.bincount(chunk.row, risk, rows)
            sums = projected.sums if sums is None else sums + projected.sums
        assert sums is not None
        return Projected(total_risks / batch.rows.count, sums)

    def _of_exams(self, exams: Units) -> Projected:
        complete = self.sets.completer(exams)
        total_risks = np.zeros((len(self.scenarios), len(exams)))
        apparent_risks = np.empty((len(self.sets), len(exams)))
        grouped = []
        for number in range(len(self.sets)):
            completed = complete(number)
            risks = cumulative_risks(self.by_cause, number, completed.variables, self.scenarios, self.held)
            total_risks += risks.risk
            weight = self.standardisation.weight_of(completed) if self.standardisation else weight_of(completed)
            grouped.append(GroupedRisks.of(self.groups.groups_of(completed), risks, weight))
            if self.validation:
                apparent_risks[number] = self.validation.apparent_risk(completed)

        tallies = tally_cumulative_risks(grouped)
        validation_sums = self.validation.sums(exams, apparent_risks) if self.validation else None
        mean_risks = total_risks / len(self.sets)
        if self.sets_for_scores and self.scenarios:
            incomplete = self.sets_for_scores.lack_a_value(exams)
            mean_risks[:, incomplete] = self._risks_without_outcomes(self.sets_for_scores, exams[incomplete])
        return Projected(mean_risks, ModelSums(tallies, validation_sums))

    def _risks_without_outcomes(self, sets: ImputedSets, exams: Units) -> Floats:
        complete = sets.completer(exams)
        total_risks = np.zeros((len(self.scenarios), len(exams)))
        for number in range(len(sets)):
            variables = complete(number).variables
            total_risks += cumulative_risks(self.by_cause, number, variables, self.scenarios, self.held).risk
        return total_risks / len(sets)


class ExamScorer:
    """Reads the rows as the first pass did, and scores them. It is a `RowReader`.

    Its pass's statistic sees each batch's `SumsByModel`. A later pass sees the exams, if they are kept.
    """

    writes_scores = True

    def __init__(self, reader: ExamReader, projections: Mapping[str, Projection], keeps_exams: bool) -> None:
        self.columns = reader.columns
        self.key = reader.key
        self.grouped = reader.grouped
        self.notes = reader.notes
        self.related = reader.related
        self.unmatched_notes = reader.unmatched_notes
        self._reader = reader
        self._projections = projections
        self._keeps_exams = keeps_exams

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        """Return a batch's rows of `scores`, `exams` and `rejected`, with its sums."""
        checked = self._reader.check(rows)
        exams = checked.exams
        if exams is None:
            return ProcessedBatch(checked.tables, None, checked.row_counts)

        identities = {name: ids.filter(checked.accepted) for name, ids in checked.ids.items()}
        age = exams.rows.variables.numbers["age"]
        scores = [checked.tables["scores"]]
        sums = {}
        for model, projection in self._projections.items():
            risks, sums[model] = projection.of_rows(exams)
            of_rows: dict[str, pa.Array | Floats] = dict(identities)
            if projection.validation and projection.validation.folds:
                of_rows["fold"] = exams.fold_of_rows() + 1
            scores += _score_tables(model, projection.scenarios, risks, of_rows, age)

        tables = checked.tables | {"scores": pa.concat_tables(scores)}
        if self._reader.chosen.of_dated_tables:
            tables["exams"] = _derived_rounds(checked, identities, age)
        return ProcessedBatch(
            tables, exams if self._keeps_exams else None, checked.row_counts, SumsByModel(sums)
        )


def _score_tables(
    model: str,
    scenarios: Sequence[Scenario],
    risks: Floats,
    of_rows: Mapping[str, pa.Array | Floats],
    age: Floats,
) -> Iterator[pa.Table]:
    for scenario, risk in zip(scenarios, risks, strict=True):
        columns = {
            **of_rows,
            "entry_age": age,
            "end_age": age + scenario.horizon.value,
            "model": model,
            "horizon": str(scenario.horizon),
            "scenario": scenario.name,
            "absolute_risk": risk,
        }
        yield table_of("scores", len(age), columns)


def _derived_rounds(checked: CheckedRows, identities: Mapping[str, pa.Array], age: Floats) -> pa.Table:
    """Return the rows of the table `exams`, which shows what was derived from the dates."""
    days = values.days(checked.columns["exam_date"]).values[checked.accepted]
    dates = pa.array(days.astype("datetime64[D]")).cast(pa.string())
    derived = {name: checked.columns[name].filter(checked.accepted) for name in DERIVED_COLUMNS}
    return table_of("exams", len(age), {**identities, **derived, "exam_date": dates, "age": age})
