"""The scoring of a job, as one column on the user's own Spark DataFrame."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from riskspark.engine.udf import struct_udf
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.header import Header
from riskspark.inputs.people import Rejections
from riskspark.models.catalogue import build_models
from riskspark.output.tables import SCHEMAS, table_of
from riskspark.pipelines.cohort.scoring import Scorer
from riskspark.pipelines.run import Request
from riskspark.pipelines.stored_models import resolved

_NAMES = SCHEMAS["scores"].names
RISK_COLUMNS = _NAMES[_NAMES.index("entry_age") : _NAMES.index("scenario")]
SCHEMA = pa.schema([*((name, pa.float64()) for name in RISK_COLUMNS), ("reason", pa.string())])


def risks_as_column(request: Request) -> Any:
    layout = ColumnMap(Header(request.data.columns), request.job.input)
    entries = [resolved(entry, request.folder, request.open_engine) for entry in request.job.models]
    scorer = Scorer(request.job, build_models(entries, request.folder), layout)
    return struct_udf(request.data, layout.positions, partial(_risks, scorer), SCHEMA)


def _risks(scorer: Scorer, columns: list[pa.Array], rows: int) -> pa.Table:
    rejections = Rejections(rows)
    (scores,) = scorer.score(scorer.layout.named(columns, rows), rejections).scores.values()
    kept = rejections.accepted
    among_kept = pa.array(np.cumsum(kept) - 1, mask=~kept)
    reasons = [f"{scorer.layout.theirs(name)}: {why}" if name else why for name, why in rejections.faults]
    reason = pa.array(reasons, pa.string()).take(pa.array(rejections.fault, mask=kept))
    risks = table_of("scores", int(kept.sum()), scores).select(RISK_COLUMNS).take(among_kept)
    return pa.table([*risks.columns, reason], schema=SCHEMA)
