"""A job's limits on its own numbers, and on their drift, so that a scheduler can raise the alarm."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import get_args

from riskspark.core.errors import JobError, suggest
from riskspark.core.metrics import MetricSpec, all_metrics, define_metric, find_metric
from riskspark.core.notes import Note
from riskspark.core.result_rows import Row
from riskspark.inputs.values import spelling
from riskspark.pipelines.settings import JobSettings, Limit, NamingColumn
from riskspark.report.finished import FinishedRun
from riskspark.statistics.calibration.observed_expected import OE

FAILED = "Limit failed: "
WARNING = "Warning: "

ROWS_IN = define_metric(
    MetricSpec(
        name="rows_in", label="rows read", definition="The input has this many rows.", table="runs", lowest=0
    )
)
ROWS_SCORED = define_metric(
    MetricSpec(
        name="rows_scored",
        label="rows scored",
        definition="This many rows were not rejected.",
        table="runs",
        lowest=0,
    )
)
REJECTED_SHARE = define_metric(
    MetricSpec(
        name="rejected_share",
        label="share rejected",
        definition="This share of the eligible rows was rejected.",
        table="runs",
        lowest=0,
        highest=1,
    )
)
MEAN_SCORE = define_metric(
    MetricSpec(
        name="mean_score",
        label="mean risk",
        definition="This is the unweighted mean absolute risk, for each model and horizon.",
        table="runs",
        lowest=0,
        highest=1,
    )
)

Baseline = Mapping[str, tuple[float, str]]
"""What drift is measured from: by the name of each number, its value and the run that had it."""


def check_limits(settings: JobSettings, tables: Collection[str], checking: bool) -> None:
    """Refuse, before any pass, a limit that no run of this job could be checked against.

    A run goes ahead with such a limit if it only warns, and gives the warning.
    """
    for limit in settings.limits:
        if limit.watches_drift and settings.output is None and not checking:
            raise JobError("A limit on change compares this run with the last in its `output`: give one.")
        if checking or limit.action == "fail":
            _check_metric(limit.metric, settings.job, tables)


def _check_metric(name: str, kind: str, tables: Collection[str]) -> None:
    spec = find_metric(name, "runs") or find_metric(name, "calibration") or find_metric(name)
    if spec is None:
        raise JobError(f"limits: there is no metric {name!r}.{suggest(name, _metric_names())}")
    if spec.table not in tables:
        raise JobError(
            f"limits: a {kind} job has no number for {name}: remove the limit, or run job: validate."
        )


def _metric_names() -> list[str]:
    return [spec.name for spec in all_metrics() if spec.table != "curves"]


def has_failed(record: Row) -> bool:
    """Say whether a run was outside a limit whose action is `fail`."""
    return any(line.startswith(FAILED) for line in (record.get("alarms") or "").splitlines())


def alarms(limits: Sequence[Limit], run: FinishedRun, before: Baseline) -> Row:
    """Return the columns of `runs` that the limits decide."""
    lines = []
    unmeasured = []
    for limit in limits:
        opening = FAILED if limit.action == "fail" else WARNING
        lines += [opening + " ".join(breach.splitlines()) for breach in _breaches(limit, run, before)]
        if limit.watches_drift and before.keys().isdisjoint(_numbers(run, limit)):
            template = "No earlier run of this job has {metric}, so its drift was not checked."
            unmeasured.append(Note("drift_not_checked", template, metric=limit.metric))
    return {
        "alarms": "\n".join(lines) or None,
        "drift_from": json.dumps(before) if before else None,
        "notes": "\n".join([*run.notes, *dict.fromkeys(unmeasured)]) or None,
    }


def baseline(
    limits: Sequence[Limit], earlier: Sequence[Row], run_id: str, read: Callable[[str], FinishedRun]
) -> Baseline:
    """Return the numbers of the job's last sound run, given its earlier runs with the oldest first.

    A run that failed a limit, or that had an alarm and is being retried, hands on the baseline that it had.
    """
    for record in reversed(earlier):
        is_retried_after_alarm = record["run_id"] == run_id and record.get("alarms")
        if not (has_failed(record) or is_retried_after_alarm):
            return _watched_numbers(limits, read(record["run_id"]))
        if record.get("drift_from"):
            return json.loads(record["drift_from"])
    return {}


def _watched_numbers(limits: Sequence[Limit], run: FinishedRun) -> Baseline:
    numbers: dict[str, tuple[float, str]] = {}
    for limit in limits:
        if limit.watches_drift:
            numbers |= {name: (row["estimate"], run.run_id) for name, row in _numbers(run, limit).items()}
    return numbers


def _breaches(limit: Limit, run: FinishedRun, before: Baseline) -> Iterator[str]:
    """Yield a sentence for each way in which the run is outside a limit."""
    numbers = _numbers(run, limit)
    if not numbers:
        where = f" where {limit.where}" if limit.where else ""
        hint = "" if limit.metric in _metric_names() else suggest(limit.metric, _metric_names())
        yield f"the run has no number for {limit.metric}{where}.{hint}"
    for name, row in numbers.items():
        yield from _outside_range(limit, name, row)
        if limit.watches_drift and name in before:
            yield from _drifted(limit, name, row["estimate"], *before[name])


def _outside_range(limit: Limit, name: str, row: Row) -> Iterator[str]:
    value = row["estimate"]
    lower = upper = value
    if limit.by_interval and row.get("lower") is not None:
        lower = row["lower"]
    if limit.by_interval and row.get("upper") is not None:
        upper = row["upper"]
    statement = f"{name} is {value:.6g}"
    if lower != upper:
        statement += f" ({lower:.6g} to {upper:.6g})"
    if limit.at_least is not None and upper < limit.at_least:
        yield f"{statement}, below {limit.at_least:g}."
    if limit.at_most is not None and lower > limit.at_most:
        yield f"{statement}, above {limit.at_most:g}."


def _drifted(limit: Limit, name: str, value: float, earlier_value: float, earlier_run: str) -> Iterator[str]:
    bounds = []
    if limit.max_change is not None:
        bounds.append(limit.max_change)
    if limit.max_relative_change is not None:
        bounds.append(limit.max_relative_change * abs(earlier_value))
    allowed = min(bounds)
    if abs(value - earlier_value) > allowed:
        change = f"went from {earlier_value:.6g} in run {earlier_run} to {value:.6g}"
        yield f"{name} {change}, by more than {allowed:.6g}."


def _numbers(run: FinishedRun, limit: Limit) -> dict[str, Row]:
    """Return the rows that a limit is about, by what an alarm calls each."""
    numbers = {}
    for row in _rows_of_metric(run, limit):
        matches = all(spelling(row.get(column)) == spelling(value) for column, value in limit.where.items())
        if matches and row["estimate"] is not None:
            numbers[_name_of(limit.metric, row)] = row
    return numbers


def _name_of(metric: str, row: Row) -> str:
    columns = (*get_args(NamingColumn), "from_group", "to_group")
    parts = [f"{column} {row[column]}" for column in columns if row.get(column) not in (None, "overall", "all")]
    return ", ".join([metric, *parts])


def _rows_of_metric(run: FinishedRun, limit: Limit) -> list[Row]:
    """Return a metric's rows. Unless the limit says otherwise, they are of the disease and the whole cohort."""
    record = run.record
    if limit.metric == MEAN_SCORE.name:
        return json.loads(record["mean_scores"] or "[]")
    if limit.metric in (ROWS_IN.name, ROWS_SCORED.name):
        return [{"estimate": record[limit.metric]}]
    if limit.metric == REJECTED_SHARE.name:
        not_eligible = record["rows_not_eligible"] or 0
        eligible = max(record["rows_in"] - not_eligible, 1)
        return [{"estimate": (record["rows_rejected"] - not_eligible) / eligible}]

    rows = _ratio_rows(run, limit) if limit.metric == OE.name else run.rows("metrics", metric=limit.metric)
    if "cause" not in limit.where:
        rows = [row for row in rows if row["cause"] != "competing"]
    if "grouping" not in limit.where:
        rows = [row for row in rows if row["grouping"] == "overall"]
    return rows


def _ratio_rows(run: FinishedRun, limit: Limit) -> list[Row]:
    """Return the rows of O/E. Unless the limit names a method, they are by each model's best one."""
    rows = run.rows("calibration")
    if "method" not in limit.where:
        best_method = {model: (run.overall_ratio(model) or {}).get("method") for model in run.models}
        rows = [row for row in rows if row["method"] == best_method[row["model"]]]
    return [row | {"estimate": row["oe"], "lower": row["oe_lower"], "upper": row["oe_upper"]} for row in rows]
