"""A run's row of the table `runs`."""

import json
import platform
from datetime import UTC, datetime
from importlib import import_module
from typing import Any

from riskspark import __version__
from riskspark.core.result_rows import Row
from riskspark.core.row_counts import RowCounts
from riskspark.engine.base import Engine
from riskspark.output.tables import FORMAT_VERSION
from riskspark.pipelines.outcome import JobOutcome
from riskspark.pipelines.request import Inputs, Request

_LIBRARIES = ("numpy", "scipy", "numba", "pyarrow")


def run_record(request: Request, inputs: Inputs, outcome: JobOutcome, started_at: datetime, passes: int) -> Row:
    """Return the row that records a complete run, without the columns that its limits decide."""
    settings = request.settings
    counts = outcome.row_counts
    return {
        "name": settings.name,
        "job": settings.job,
        "status": "complete",
        "started_at": started_at,
        "finished_at": datetime.now(UTC),
        "engine": inputs.engine.name,
        "job_file": request.job_file,
        "settings": json.dumps(settings.recorded() | outcome.recorded_settings, default=str),
        "versions": json.dumps(_versions(inputs.engine)),
        "input": inputs.tables["input"].name,
        "input_identity": json.dumps(inputs.identity()),
        "rows_in": counts.rows,
        "rows_scored": counts.accepted,
        "rows_rejected": counts.rejected,
        "rows_not_eligible": counts.set_aside,
        "passes": passes,
        "notes": "\n".join(outcome.rows.notes) or None,
        "format_version": FORMAT_VERSION,
        "mean_scores": json.dumps(_mean_scores(counts)),
    }


def _versions(engine: Engine) -> dict[str, str]:
    libraries = {name: import_module(name).__version__ for name in _LIBRARIES}
    return {"riskspark": __version__, "python": platform.python_version(), **engine.versions(), **libraries}


def _mean_scores(counts: RowCounts) -> list[dict[str, Any]]:
    """Return the unweighted mean absolute risk by model, horizon and landmark."""
    means = []
    for (model, horizon, landmark), (total, people) in counts.risks.items():
        if people:
            means.append({"model": model, "horizon": horizon, "landmark": landmark, "estimate": total / people})
    return means
