"""The scoring of a job, as one column on the user's own Spark DataFrame."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from riskspark.engine.udf import header_of, struct_udf
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import Rejections
from riskspark.models.catalogue import build_models
from riskspark.output.tables import SCHEMAS, table_of
from riskspark.pipelines.cohort.scoring import Scorer
from riskspark.pipelines.cohort.settings import CohortSettings
from riskspark.pipelines.request import Inputs, Request

_SCORE_COLUMNS = SCHEMAS["scores"].names
RISK_COLUMNS = _SCORE_COLUMNS[_SCORE_COLUMNS.index("entry_age") : _SCORE_COLUMNS.index("scenario")]
SCHEMA = pa.schema([*((name, pa.float64()) for name in RISK_COLUMNS), ("reason", pa.string())])


def risks_as_column(request: Request) -> Any:
    """Return a Spark column with the scores of the request's one model at its one horizon."""
    settings = request.settings
    assert isinstance(settings, CohortSettings)
    column_map = ColumnMap(header_of(request.data), settings.input)
    models = build_models(Inputs(request).model_entries(settings.models), request.folder)
    scorer = Scorer(settings.cohort_needs(), models, column_map)
    return struct_udf(request.data, column_map.positions, partial(_risks, scorer), SCHEMA)


def _risks(scorer: Scorer, columns: list[pa.Array], rows: int) -> pa.Table:
    """Return a row for each row of a batch: its risks, or the reason why it has none."""
    rejections = Rejections(rows)
    scored = scorer.score(scorer.column_map.named(columns, rows), rejections)
    (scores,) = scored.scores.values()
    kept = rejections.accepted

    position_among_kept = pa.array(np.cumsum(kept) - 1, mask=~kept)
    risks = table_of("scores", int(kept.sum()), scores).select(RISK_COLUMNS).take(position_among_kept)
    reasons = [
        f"{scorer.column_map.theirs(column)}: {reason}" if column else reason
        for column, reason in rejections.faults
    ]
    reason_of_row = pa.array(reasons, pa.string()).take(pa.array(rejections.fault, mask=kept))
    return pa.table([*risks.columns, reason_of_row], schema=SCHEMA)
