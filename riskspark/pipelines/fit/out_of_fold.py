"""Scoring each fold's people by the models that were fitted without them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import rounded
from riskspark.core.notes import Note
from riskspark.core.row_counts import RowCounts
from riskspark.engine.base import InputRows, ProcessedBatch, Related, Table
from riskspark.pipelines.cohort.row_scorer import RowScorer
from riskspark.statistics.batch import Batch

_BITS_OF_A_FITTED_RISK = 36


class OutOfFoldScorer:
    """A `RowReader` that gives each row to the scorer of its fold."""

    writes_scores = True

    def __init__(self, scorers: Sequence[RowScorer], refitted: Collection[str]) -> None:
        """`scorers[k]` has the models that were fitted without fold k. Only the `refitted` ones differ."""
        self._refitted = refitted
        self._scorers = scorers
        self.columns = scorers[0].columns
        self.key = scorers[0].key
        self.grouped = scorers[0].grouped
        self.notes = scorers[0].notes

    def related(self, tables: Mapping[str, Table]) -> list[Related]:
        """Return how the related tables join the cohort."""
        return self._scorers[0].related(tables)

    def unmatched_notes(self, counts: Sequence[int]) -> Sequence[Note]:
        """Return notes on the related rows that belong to nobody in the cohort."""
        return self._scorers[0].unmatched_notes(counts)

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        """Score one batch, fold by fold."""
        fold_of_row = self._scorers[0].folds(rows)
        parts = [self._score(rows[fold_of_row == fold], int(fold)) for fold in np.unique(fold_of_row)]
        tables = {name: pa.concat_tables(part.tables[name] for part in parts) for name in parts[0].tables}
        batches = [_with_ties_kept(part.batch) for part in parts if part.batch is not None]
        row_counts = sum((part.row_counts for part in parts), RowCounts())
        return ProcessedBatch(tables, Batch.joined(batches) if batches else None, row_counts)

    def _score(self, rows: InputRows, fold: int) -> ProcessedBatch:
        """Score the rows of one fold, and name it in their scores and in the refitted models' predictions."""
        scored = self._scorers[fold](rows)
        scores = scored.tables["scores"]
        column = scores.schema.field("fold")
        numbered_from_1 = pa.repeat(pa.scalar(fold + 1, column.type), len(scores))
        scores = scores.set_column(scores.schema.get_field_index("fold"), column, numbered_from_1)

        batch = scored.batch
        if batch is not None:
            folds = np.full(len(batch), fold, dtype=np.int8)
            with_folds = {model: replace(batch.predictions[model], fold=folds) for model in self._refitted}
            batch = replace(batch, predictions=batch.predictions | with_folds)
        return ProcessedBatch(scored.tables | {"scores": scores}, batch, scored.row_counts)


def _with_ties_kept(batch: Batch) -> Batch:
    """Return a batch whose risks have lost their last bits.

    A fit's last bits depend on the order of its sums. Without them, risks that are equal in exact arithmetic
    stay tied, and the deciles are the same on any partitions.
    """
    predictions = {}
    for model, prediction in batch.predictions.items():
        risks = rounded(prediction.risks, _BITS_OF_A_FITTED_RISK)
        later = {horizon: rounded(risk, _BITS_OF_A_FITTED_RISK) for horizon, risk in prediction.later.items()}
        predictions[model] = replace(prediction, risks=risks, later=later)
    return replace(batch, predictions=predictions)
