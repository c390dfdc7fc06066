"""A batch's rows of the table `rejected`, and its row_counts."""

from collections import Counter
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.row_counts import RowCounts
from riskspark.engine.base import InputRows
from riskspark.inputs import values
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import Rejections
from riskspark.output.tables import SCHEMAS

_IDS = ("person_id", "ID", "family_id", "exam_id")
"""Their values stay out of logs."""


def opening(rows: InputRows) -> Rejections:
    rejections = Rejections(len(rows.positions))
    rejections.add(rows.ragged, None, "not as many fields as the header: quote any value that has a comma")
    return rejections


def accounted(
    layout: ColumnMap,
    rows: InputRows,
    columns: Mapping[str, pa.Array],
    ids: pa.Array,
    rejections: Rejections,
    landmark: str | None = None,
) -> tuple[pa.Table, RowCounts]:
    parts = [SCHEMAS["rejected"].empty_table()]
    faults: Counter[tuple[str | None, str]] = Counter()
    examples: dict[tuple[str | None, str], str] = {}
    for index, (ours, reason) in enumerate(rejections.faults):
        these = rejections.fault == index
        count, theirs = int(these.sum()), ours and layout.theirs(ours)
        value = (
            _text_or_null(columns[ours].filter(these))
            if ours and ours in columns
            else pa.nulls(count, pa.string())
        )
        if index in rejections.shown:
            value = rejections.shown[index].filter(these)
        said = (pa.repeat(pa.scalar(text, pa.string()), count) for text in (theirs, reason, landmark))
        place = rows.origins.locate(rows.positions[these])
        arrays = [_text_or_null(ids.filter(these)), *place, next(said), value, *said]
        parts.append(pa.table(arrays, schema=SCHEMAS["rejected"]))
        faults[theirs, reason] += count
        if (
            ours not in _IDS
            and index not in rejections.shown
            and (example := pc.min(value).as_py()) is not None
        ):
            examples[theirs, reason] = min(example[:40], examples.get((theirs, reason), example[:40]))
    row_counts = RowCounts(len(ids), faults, examples, rejections.count_remarks(), frozenset(rejections.seen))
    return pa.concat_tables(parts), row_counts


def _text_or_null(column: pa.Array) -> pa.Array:
    text = values.texts(column)
    return pc.if_else(pa.array(values.blank(text)), None, text)
