"""The output tables, with every column's type and meaning. The manual's reference is made from these.

The columns are public: add one at the end of its table, and never rename or retype one. Risks are
probabilities, and a number that does not exist is null.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

FORMAT_VERSION = 1
"""An output that has a run of a later format is refused."""

TEXT = pa.string()
NUMBER = pa.float64()
COUNT = pa.int64()
FLAG = pa.bool_()
TIME = pa.timestamp("us", tz="UTC")


@dataclass(frozen=True)
class Column:
    """One column of an output table."""

    name: str
    type: pa.DataType
    description: str


@dataclass(frozen=True)
class TableSpec:
    """One output table. It is stored with `RUN_ID` before these columns."""

    name: str
    description: str
    columns: Sequence[Column]
    per_person: bool = False
    """Whether it grows with the cohort. The executors write such a table, and the driver never holds it."""

    @property
    def schema(self) -> pa.Schema:
        """The Arrow schema of its columns."""
        return pa.schema([(column.name, column.type) for column in self.columns])


RUN_ID = Column("run_id", TEXT, "The run that wrote the row. Every table is partitioned by it.")

_PERSON_ID = Column("person_id", TEXT, "The person's id in the input.")
_MODEL = Column("model", TEXT, "The model's name.")
_LANDMARK = Column("landmark", TEXT, "The landmark that the row is of, in a job with landmarks.")
_GROUPING = Column("grouping", TEXT, "How people are grouped. It is `overall` for the whole cohort.")
_LOWER = Column("lower", NUMBER, "The lower limit of the estimate's 95% interval.")
_UPPER = Column("upper", NUMBER, "The upper limit of the estimate's 95% interval.")
_NOTE = Column("note", TEXT, "Why a number is null, or a warning about it.")

SCORES = TableSpec(
    "scores",
    "One row for each person, model and horizon. A screening job has one for each exam and scenario, "
    "and a plan job adds one for each scenario and treatment.",
    per_person=True,
    columns=[
        _PERSON_ID,
        _MODEL,
        Column("horizon", TEXT, "The horizon as the job gives it, such as `5`, `age:90` or `exit`."),
        Column("entry_age", NUMBER, "The age from which the risks run."),
        Column("end_age", NUMBER, "The age to which the risks run."),
        Column("absolute_risk", NUMBER, "The chance of the disease, allowing for the competing event."),
        Column("pure_risk", NUMBER, "The chance of the disease if there were no competing event."),
        Column("cumulative_hazard", NUMBER, "The hazard of the disease, integrated between the two ages."),
        Column("competing_absolute_risk", NUMBER, "The chance that the competing event comes first."),
        Column("competing_cumulative_hazard", NUMBER, "The competing hazard, integrated between the two ages."),
        Column(
            "average_risk", NUMBER, "The absolute risk of an average person of that age and group, if known."
        ),
        Column("brca1_probability", NUMBER, "The chance at entry of a BRCA1 variant, by a family model."),
        Column("brca2_probability", NUMBER, "The chance at entry of a BRCA2 variant, by a family model."),
        Column("other_gene_probability", NUMBER, "The chance at entry of a variant of the model's other gene."),
        Column(
            "absolute_risk_se", NUMBER, "The risk's standard error, for a model fitted with `risk_intervals`."
        ),
        Column("absolute_risk_lower", NUMBER, "The lower limit of the risk's 95% interval, for such a model."),
        Column("absolute_risk_upper", NUMBER, "The upper limit of the risk's 95% interval, for such a model."),
        Column("scenario", TEXT, "A screening interval such as `every-2`, or a plan's scenario or treatment."),
        Column("exam_id", TEXT, "The exam that the risks run from, in a screening job."),
        _LANDMARK,
        Column("risk_reduction", NUMBER, "The absolute risk less the risk under a plan's scenario."),
        Column("net_benefit", NUMBER, "The person's net benefit from a plan's treatment."),
        Column("benefit_threshold", NUMBER, "The risk above which the person's net benefit is positive."),
        Column("fold", COUNT, "The person's fold, counted from 1, in a fit or screening job with folds."),
    ],
)

REJECTED = TableSpec(
    "rejected",
    "One row for each row of the input that was rejected.",
    per_person=True,
    columns=[
        _PERSON_ID,
        Column("source", TEXT, "The file or table that the row is in."),
        Column(
            "row",
            COUNT,
            "The record's number, counted from 1 after the header and without empty records. "
            "It is null for Delta tables, catalog tables and Spark DataFrames, which have no row order.",
        ),
        Column("column", TEXT, "The column at fault, under your name for it."),
        Column("value", TEXT, "The row's value in that column."),
        Column("reason", TEXT, "Why the row was rejected."),
        _LANDMARK,
    ],
)

CALIBRATION = TableSpec(
    "calibration",
    "Observed (O) and expected (E) events, with one row for each model, cause, method and group.",
    columns=[
        _MODEL,
        Column("cause", TEXT, "The event that is counted: `disease` or `competing`."),
        Column("method", TEXT, "How E was computed."),
        Column("biased", FLAG, "Whether that method is biased."),
        Column("horizon", TEXT, "The horizon of a method that works at one. Null means all follow-up."),
        Column(
            "grouping",
            TEXT,
            "How people are grouped: `overall`, `decile`, `quintile`, `risk_group`, `follow_up_year`, "
            "`age_band`, or a `group_by` column.",
        ),
        Column("group", TEXT, "The group. It is `all` for the whole cohort."),
        Column("group_order", COUNT, "The order in which to sort the groups."),
        Column("group_lower", NUMBER, "The lower end of the group's range of risk, time or age."),
        Column("group_upper", NUMBER, "The upper end of the group's range of risk, time or age."),
        Column("n", COUNT, "The number of people in the group."),
        Column("person_years", NUMBER, "The group's follow-up, in years."),
        Column("observed", NUMBER, "The group's observed events, O."),
        Column("expected", NUMBER, "The group's expected events, E."),
        Column("oe", NUMBER, "The ratio O/E. It is null when nothing was expected."),
        Column("oe_lower", NUMBER, "The lower limit of the 95% interval of O/E."),
        Column("oe_upper", NUMBER, "The upper limit of the 95% interval of O/E."),
        Column("note", TEXT, "Why the row is biased, or a number is null."),
        _LANDMARK,
    ],
)

METRICS = TableSpec(
    "metrics",
    "One row for each estimate or test of a model, such as its AUC at a horizon.",
    columns=[
        _MODEL,
        Column("metric", TEXT, "The name of the measure."),
        Column(
            "cause",
            TEXT,
            "`disease` or `competing`, for the metrics of O/E and of fits. "
            "It is null for those of discrimination, which are all about the disease.",
        ),
        Column(
            "method",
            TEXT,
            "How E was computed, for the metrics of O/E. Plans and imputations have methods of their own.",
        ),
        Column("biased", FLAG, "Whether the method of computing E is biased."),
        Column(
            "horizon",
            TEXT,
            "The horizon. Null means all follow-up. For `c_index` it is that of the risk that ranks people.",
        ),
        Column("threshold", NUMBER, "The risk, or the share of people, that the metric is at."),
        Column("scenario", TEXT, "A screening interval such as `every-2`, or a plan's scenario or treatment."),
        _GROUPING,
        Column("group", TEXT, "The group. It is `all` for the whole cohort, and for a test over a grouping."),
        Column("term", TEXT, "The variable that is tested, or the age band."),
        Column("estimate", NUMBER, "The estimate, or for a test its statistic."),
        Column("se", NUMBER, "The estimate's standard error."),
        _LOWER,
        _UPPER,
        Column("df", COUNT, "A test's degrees of freedom."),
        Column("p_value", NUMBER, "A test's p-value."),
        _NOTE,
        Column("reference", TEXT, "The other model, in a comparison."),
        Column("from_group", TEXT, "The risk group by the other model, in a comparison."),
        Column("to_group", TEXT, "The risk group by this model, in a comparison."),
        _LANDMARK,
    ],
)

COEFFICIENTS = TableSpec(
    "coefficients",
    "One row for each term of a fitted model, or of a Poisson regression of observed on expected events.",
    columns=[
        _MODEL,
        Column("fit", TEXT, "The regression or the part of a model, such as `disease` or `disease_baseline`."),
        Column("term", TEXT, "A coefficient of the formula, or a band of the baseline."),
        Column(
            "estimate",
            NUMBER,
            "The estimate. It is on the log scale, except for `slope` and for the fits `marker`, `shrinkage` "
            "and `logistic`. A reference level has the estimate 0.",
        ),
        Column("se", NUMBER, "The estimate's standard error. A reference level has none."),
        _LOWER,
        _UPPER,
        Column("p_value", NUMBER, "The p-value of the test of the term."),
        _NOTE,
        Column("df", NUMBER, "Barnard and Rubin's degrees of freedom, after imputation."),
        Column(
            "missing_information", NUMBER, "The share of the information that is missing, after imputation."
        ),
        _LANDMARK,
    ],
)

CURVES = TableSpec(
    "curves",
    "One row for each point of a curve. Sort a curve by `x`, and then by `y`.",
    columns=[
        _MODEL,
        Column("curve", TEXT, "The name of the curve."),
        _GROUPING,
        Column("group", TEXT, "The group, or a baseline's stratum. It is `all` for the whole cohort."),
        Column(
            "x", NUMBER, "The point's place on the horizontal axis. For a curve through time it is in years."
        ),
        Column("y", NUMBER, "The point's place on the vertical axis."),
        Column("lower", NUMBER, "The lower limit of a pointwise 95% band."),
        Column("upper", NUMBER, "The upper limit of a pointwise 95% band."),
        Column("cause", TEXT, "`disease` or `competing`, for a curve through time or a baseline."),
        Column("horizon", TEXT, "The horizon of a curve that is at one."),
        Column("reference", TEXT, "The other model, for a difference between two models' curves."),
        _LANDMARK,
    ],
)

EXAMS = TableSpec(
    "exams",
    "One row for each round that a screening job derived from dated records.",
    per_person=True,
    columns=[
        _PERSON_ID,
        Column("exam_id", TEXT, "The exam's id."),
        Column("exam_date", TEXT, "The date of the exam."),
        Column("age", NUMBER, "The age at the exam."),
        Column("year", NUMBER, "The calendar year of the exam."),
        Column("interval", NUMBER, "The years since the last screen."),
        Column("outcome", NUMBER, "1 if the exam led to the outcome, and otherwise 0."),
        Column(
            "competing",
            NUMBER,
            "1 for a competing event within the interval, and otherwise 0. "
            "It is null if the person's records end before the interval does.",
        ),
        Column("false_positive", NUMBER, "1 for a positive screen with no diagnosis, and otherwise 0."),
    ],
)

SAVED_MODELS = TableSpec(
    "saved_models",
    "One row for each model that a fit saved.",
    columns=[_MODEL, Column("definition", TEXT, "The JSON from which the model is loaded.")],
)

WARNINGS = TableSpec(
    "warnings",
    "One row for each named check that fired, and each model that it is about.",
    columns=[
        Column("check", TEXT, "The name of the check."),
        Column("model", TEXT, "The model that it is about. It is null for a check of the cohort itself."),
        Column("message", TEXT, "What was seen, which numbers that puts in doubt, and what mends it."),
        _LANDMARK,
    ],
)

RUNS = TableSpec(
    "runs",
    "One row for each run. It is committed last, and a run counts only once it is here: "
    "a job that dies can leave rows in the other tables.",
    columns=[
        Column("name", TEXT, "The job's name, if it has one."),
        Column("job", TEXT, "The kind of job."),
        Column("status", TEXT, "Always `complete`."),
        Column("started_at", TIME, "When the run started."),
        Column("finished_at", TIME, "When its other tables had been written."),
        Column("engine", TEXT, "`spark` or `local`."),
        Column("job_file", TEXT, "The text of the job file, if there was one."),
        Column("settings", TEXT, "JSON of the job with its defaults, and of each model's description."),
        Column("versions", TEXT, "JSON of the versions of the libraries."),
        Column("input", TEXT, "Where the input was read."),
        Column(
            "input_identity",
            TEXT,
            "JSON of the input's Delta version, or of its files' count, size and time. "
            "It has the same for each other table that was read.",
        ),
        Column("rows_in", COUNT, "The rows of the input. It is the sum of `rows_scored` and `rows_rejected`."),
        Column("rows_scored", COUNT, "The rows that were used."),
        Column("rows_rejected", COUNT, "The rows that are in `rejected`."),
        Column("passes", COUNT, "How often the cohort went through Python."),
        Column("notes", TEXT, "What was cut, unused or not computed, with one note on each line."),
        Column("format_version", COUNT, "The version of the tables' format."),
        Column("rows_not_eligible", COUNT, "The rejected rows that are sound, but no part of the analysis."),
        Column("mean_scores", TEXT, "JSON of the mean risk by model and horizon."),
        Column("alarms", TEXT, "The limits that the run is outside, with one on each line."),
        Column("drift_from", TEXT, "JSON of the earlier numbers that the run's drift was measured from."),
    ],
)

_IN_ORDER = (SCORES, REJECTED, CALIBRATION, METRICS, COEFFICIENTS, CURVES, EXAMS, SAVED_MODELS, WARNINGS, RUNS)
TABLES = {table.name: table for table in _IN_ORDER}
SCHEMAS = {name: table.schema for name, table in TABLES.items()}
PERSON_SCHEMAS = {name: table.schema for name, table in TABLES.items() if table.per_person}
PER_PERSON = tuple(PERSON_SCHEMAS)

UNSTORED = ("cells", "running")
"""The keys of a result row that are no columns, and that only `min_cell_count` reads.

They are the counts of people that the row would reveal, and those of them that grow along its curve.
"""


def to_arrow(name: str, rows: Iterable[Mapping[str, Any]]) -> pa.Table:
    """Return result rows as the table of this name. A value that is absent or not finite is null."""
    schema = SCHEMAS[name]
    known_keys = {*schema.names, *UNSTORED}
    finite_rows = []
    for row in rows:
        assert row.keys() <= known_keys, row.keys() - known_keys
        finite_rows.append(
            {key: value for key, value in row.items() if not isinstance(value, float) or math.isfinite(value)}
        )
    return pa.Table.from_pylist(finite_rows, schema=schema)


def table_of(name: str, rows: int, columns: Mapping[str, Any]) -> pa.Table:
    """Return columns as the table of this name, with so many rows.

    Each column is an array, or one text for every row. A column that is absent is null, and so is NaN.
    """
    schema = SCHEMAS[name]
    assert columns.keys() <= set(schema.names)
    arrays = [_as_array(columns.get(field.name), field.type, rows) for field in schema]
    return pa.table(arrays, schema=schema)


def _as_array(values: Any, column_type: pa.DataType, rows: int) -> pa.Array:
    if values is None or isinstance(values, str):
        return pa.repeat(pa.scalar(values, column_type), rows)
    if isinstance(values, pa.Array):
        return values
    return pa.array(values, column_type, from_pandas=True)
