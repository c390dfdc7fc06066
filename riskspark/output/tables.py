"""The output tables. Their columns are public: add to them, never rename or retype one."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

FORMAT_VERSION = 1

_TEXT, _NUMBER, _COUNT, _FLAG = pa.string(), pa.float64(), pa.int64(), pa.bool_()
_TIME = pa.timestamp("us", tz="UTC")


def _schema(*runs: tuple[Any, str]) -> pa.Schema:
    return pa.schema([(name, kind) for kind, names in runs for name in names.split()])


SCHEMAS: dict[str, pa.Schema] = {
    "scores": _schema(
        (_TEXT, "person_id model horizon"),
        (_NUMBER, "entry_age end_age absolute_risk pure_risk cumulative_hazard"),
        (_NUMBER, "competing_absolute_risk competing_cumulative_hazard average_risk"),
        (_NUMBER, "brca1_probability brca2_probability other_gene_probability"),
        (_NUMBER, "absolute_risk_se absolute_risk_lower absolute_risk_upper"),
        (_TEXT, "scenario exam_id landmark"),
        (_NUMBER, "risk_reduction net_benefit benefit_threshold"),
    ),
    "rejected": _schema((_TEXT, "person_id source"), (_COUNT, "row"), (_TEXT, "column value reason landmark")),
    "calibration": _schema(
        (_TEXT, "model cause method"),
        (_FLAG, "biased"),
        (_TEXT, "horizon grouping group"),
        (_COUNT, "group_order"),
        (_NUMBER, "group_lower group_upper"),
        (_COUNT, "n"),
        (_NUMBER, "person_years observed expected oe oe_lower oe_upper"),
        (_TEXT, "note landmark"),
    ),
    "metrics": _schema(
        (_TEXT, "model metric cause method"),
        (_FLAG, "biased"),
        (_TEXT, "horizon"),
        (_NUMBER, "threshold"),
        (_TEXT, "scenario grouping group term"),
        (_NUMBER, "estimate se lower upper"),
        (_COUNT, "df"),
        (_NUMBER, "p_value"),
        (_TEXT, "note reference from_group to_group landmark"),
    ),
    "coefficients": _schema(
        (_TEXT, "model fit term"),
        (_NUMBER, "estimate se lower upper p_value"),
        (_TEXT, "note"),
        (_NUMBER, "df missing_information"),
        (_TEXT, "landmark"),
    ),
    "curves": _schema(
        (_TEXT, "model curve grouping group"),
        (_NUMBER, "x y lower upper"),
        (_TEXT, "cause horizon reference landmark"),
    ),
    "exams": _schema(
        (_TEXT, "person_id exam_id exam_date"), (_NUMBER, "age year interval outcome competing false_positive")
    ),
    "saved_models": _schema((_TEXT, "model definition")),
    "runs": _schema(
        (_TEXT, "name job status"),
        (_TIME, "started_at finished_at"),
        (_TEXT, "engine job_file settings versions input input_identity"),
        (_COUNT, "rows_in rows_scored rows_rejected passes"),
        (_TEXT, "notes"),
        (_COUNT, "format_version rows_not_eligible"),
        (_TEXT, "mean_scores alarms drift_from"),
    ),
}
"""Every table also has `run_id`, its partition column, which is added as it is written."""

PER_PERSON = ("scores", "rejected", "exams")
_STATISTICS = ("scores", "rejected", "calibration", "metrics", "coefficients", "curves", "runs")
JOB_TABLES = {
    "score": ("scores", "rejected", "runs"),
    "validate": _STATISTICS,
    "fit": (*_STATISTICS, "saved_models"),
    "screening": (*_STATISTICS, "exams"),
    "plan": ("scores", "rejected", "metrics", "curves", "runs"),
}

UNSTORED = ("cells", "running")
"""Keys of a row that only `min_cell_count` reads: the counts of people that the row would reveal, and those of
them that grow along its curve or its thresholds."""


def to_arrow(name: str, rows: Iterable[Mapping[str, Any]]) -> pa.Table:
    """Rows as a table. What is absent or not a finite number is null."""
    schema = SCHEMAS[name]
    known = {*schema.names, *UNSTORED}
    cleaned = []
    for row in rows:
        assert row.keys() <= known, row.keys() - known
        cleaned.append({k: v for k, v in row.items() if not isinstance(v, float) or math.isfinite(v)})
    return pa.Table.from_pylist(cleaned, schema=schema)


def table_of(name: str, rows: int, columns: Mapping[str, Any]) -> pa.Table:
    """From arrays, and texts that are the same in each row. An absent column is null, and so is NaN."""

    def column(field: pa.Field) -> pa.Array:
        given = columns.get(field.name)
        if given is None or isinstance(given, str):
            return pa.repeat(pa.scalar(given, field.type), rows)
        return given if isinstance(given, pa.Array) else pa.array(given, field.type, from_pandas=True)

    assert columns.keys() <= set(SCHEMAS[name].names)
    return pa.table(list(map(column, SCHEMAS[name])), schema=SCHEMAS[name])
