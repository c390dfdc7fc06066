"""A batch's rows of the table `rejected`, and its row counts."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Floats
from riskspark.core.row_counts import NOT_ELIGIBLE, RejectionKey, RowCounts
from riskspark.core.signs import Signs
from riskspark.engine.base import InputRows
from riskspark.inputs import values
from riskspark.inputs.cohort import count_outcomes
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import Rejections
from riskspark.output.tables import SCHEMAS
from riskspark.pipelines.cohort.rounded_ids import note_rounded_ids

SCORED_WITH_ANOTHER_ROW = "it is scored with the person's first row"
"""The reason that takes a sound start-stop row out of scoring. Such a row is not rejected."""

_ID_COLUMNS = ("person_id", "ID", "family_id", "exam_id")
"""No value of these is given as an example, so that ids stay out of logs."""
_EXAMPLE_CHARACTERS = 40


def start_rejections(rows: InputRows) -> Rejections:
    """Return a batch's rejections, beginning with the records that have the wrong number of fields."""
    rejections = Rejections(len(rows.positions))
    rejections.add(rows.ragged, None, "not as many fields as the header: quote any value that has a comma")
    return rejections


def account_for(
    column_map: ColumnMap,
    rows: InputRows,
    columns: Mapping[str, pa.Array],
    ids: pa.Array,
    rejections: Rejections,
    landmark: str | None = None,
    rows_of_each: Floats | None = None,
) -> tuple[pa.Table, RowCounts]:
    """Return a batch's rows of `rejected`, and the counts of what became of all of its rows.

    `rows_of_each` is the number of exams that each row stands for, in a screening job.
    """
    note_rounded_ids(columns, rejections)
    tables = [SCHEMAS["rejected"].empty_table()]
    counts: Counter[RejectionKey] = Counter()
    examples: dict[RejectionKey, str] = {}
    for index, (our_name, reason) in enumerate(rejections.faults):
        rejected = rejections.fault == index
        count = int(rejected.sum())
        if not count or reason == SCORED_WITH_ANOTHER_ROW:
            continue
        their_name = our_name and column_map.theirs(our_name)

        from_another_table = index in rejections.shown
        if from_another_table:
            offending = rejections.shown[index].filter(rejected)
        elif our_name and our_name in columns:
            offending = _text_or_null(columns[our_name].filter(rejected))
        else:
            offending = pa.nulls(count, pa.string())

        source, row = rows.origins.locate(rows.positions[rejected])
        table = {
            "person_id": _text_or_null(ids.filter(rejected)),
            "source": source,
            "row": row,
            "column": _repeated(their_name, count),
            "value": offending,
            "reason": _repeated(reason, count),
            "landmark": _repeated(landmark, count),
        }
        tables.append(pa.table(table, schema=SCHEMAS["rejected"]))

        key = (their_name, reason)
        counts[key] += count
        first_value = pc.min(offending).as_py()
        if first_value is not None and our_name not in _ID_COLUMNS and not from_another_table:
            example = first_value[:_EXAMPLE_CHARACTERS]
            examples[key] = min(example, examples.get(key, example))
    row_counts = RowCounts(
        rows=len(ids),
        faults=counts,
        examples=examples,
        remarks=rejections.count_remarks(),
        seen=frozenset(rejections.seen),
        signs=_completed_signs(column_map, rejections, rows_of_each),
    )
    return pa.concat_tables(tables), row_counts


def _completed_signs(column_map: ColumnMap, rejections: Rejections, rows_of_each: Floats | None) -> Signs:
    """Return a batch's signs, with the columns' names and the outcomes of its accepted and rejected rows."""
    signs = rejections.signs
    columns = {"event", "weight", "start", *(spelling.column for spelling in signs.spellings)}
    signs.names = {ours: column_map.theirs(ours) for ours in columns}
    if rejections.outcomes is None:
        return signs

    is_used = rejections.accepted
    is_lost = np.zeros_like(is_used)
    for index, (_, reason) in enumerate(rejections.faults):
        if reason == SCORED_WITH_ANOTHER_ROW:
            is_used |= rejections.fault == index
        elif not reason.startswith(NOT_ELIGIBLE):
            is_lost |= rejections.fault == index
    signs.accepted_outcomes = count_outcomes(np.where(is_used, rejections.outcomes, -1), rows_of_each)
    if is_lost.any():
        signs.rejected_outcomes = count_outcomes(np.where(is_lost, rejections.outcomes, -1), rows_of_each)
    return signs


def _repeated(text: str | None, count: int) -> pa.Array:
    return pa.repeat(pa.scalar(text, pa.string()), count)


def _text_or_null(column: pa.Array) -> pa.Array:
    text = values.texts(column)
    return pc.if_else(pa.array(values.blank(text)), None, text)
