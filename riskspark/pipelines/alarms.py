"""A job's limits on its own numbers, and on their drift, so that a scheduler can raise the alarm."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import get_args

from riskspark.core.errors import suggest
from riskspark.core.result_rows import Row
from riskspark.inputs.values import spelling
from riskspark.pipelines.settings import Limit, Naming
from riskspark.report.finished import FinishedRun

FAILED, WARNING = "Limit failed: ", "Warning: "
_OF_THE_RUN = ("rows_in", "rows_scored", "rejected_share", "mean_score")
Baseline = Mapping[str, tuple[float, str]]
"""What drift is measured from: by the name of each number, its value and the run that had it."""


def has_failed(record: Row) -> bool:
    return any(line.startswith(FAILED) for line in (record.get("alarms") or "").splitlines())


def _candidates(run: FinishedRun, limit: Limit) -> list[Row]:
    record, where = run.record, limit.where
    if limit.metric == "mean_score":
        return json.loads(record["mean_scores"] or "[]")
    if limit.metric in _OF_THE_RUN:
        aside = record["rows_not_eligible"] or 0
        return [
            {
                "estimate": record.get(
                    limit.metric, (record["rows_rejected"] - aside) / max(record["rows_in"] - aside, 1)
                )
            }
        ]
    if limit.metric != "oe":
        rows = run.rows("metrics", metric=limit.metric)
    else:
        rows = [
            it | {"estimate": it["oe"], "lower": it["oe_lower"], "upper": it["oe_upper"]}
            for it in run.rows("calibration")
        ]
        best = {model: (run.overall_ratio(model) or {}).get("method") for model in run.models}
        rows = [it for it in rows if "method" in where or it["method"] == best[it["model"]]]
    rows = [it for it in rows if "cause" in where or it["cause"] != "competing"]
    return [it for it in rows if "grouping" in where or it["grouping"] == "overall"]


def _numbers(run: FinishedRun, limit: Limit) -> dict[str, Row]:
    """By what to call each."""
    found = {}
    for row in _candidates(run, limit):
        if row["estimate"] is not None and all(
            spelling(row.get(k)) == spelling(v) for k, v in limit.where.items()
        ):
            names = (
                f"{key} {row[key]}"
                for key in (*get_args(Naming), "from_group", "to_group")
                if row.get(key) not in (None, "overall", "all")
            )
            found[", ".join([limit.metric, *names])] = row
    return found


def _breaches(limit: Limit, run: FinishedRun, before: Baseline) -> Iterator[str]:
    now = _numbers(run, limit)
    if not now:
        known = [*_OF_THE_RUN, "oe", *(it["metric"] for it in run.rows("metrics"))]
        hint = "" if limit.metric in known else suggest(limit.metric, known)
        yield f"the run has no number for {limit.metric}{f' where {limit.where}' * bool(limit.where)}.{hint}"
    for name, row in now.items():
        value = row["estimate"]
        low, high = (
            row[it] if limit.by_interval and row.get(it) is not None else value for it in ("lower", "upper")
        )
        said = f"{name} is {value:.6g}" + f" ({low:.6g} to {high:.6g})" * (low != high)
        if limit.at_least is not None and high < limit.at_least:
            yield f"{said}, below {limit.at_least:g}."
        if limit.at_most is not None and low > limit.at_most:
            yield f"{said}, above {limit.at_most:g}."
        if name in before:
            old, run_id = before[name]
            allowed = [
                it * unit
                for it, unit in ((limit.max_change, 1), (limit.max_relative_change, abs(old)))
                if it is not None
            ]
            if allowed and abs(value - old) > min(allowed):
                earlier = f"{old:.6g} in run {run_id}"
                yield f"{name} went from {earlier} to {value:.6g}, by more than {min(allowed):.6g}."


def watches_drift(limit: Limit) -> bool:
    return limit.max_change is not None or limit.max_relative_change is not None


def baseline(
    limits: Sequence[Limit], earlier: Sequence[Row], run_id: str, read: Callable[[str], FinishedRun]
) -> Baseline:
    """From the job's earlier runs. One that failed a limit, or that is being retried, passes on its own."""
    for run in reversed(earlier):
        if not (has_failed(run) or (run["run_id"] == run_id and run.get("alarms"))):
            last = read(run["run_id"])
            return {
                name: (row["estimate"], last.run_id)
                for it in limits
                if watches_drift(it)
                for name, row in _numbers(last, it).items()
            }
        if run.get("drift_from"):
            return json.loads(run["drift_from"])
    return {}


def alarms(limits: Sequence[Limit], run: FinishedRun, before: Baseline) -> Row:
    """The columns of `runs` that limits decide."""
    lines = [
        (FAILED if it.action == "fail" else WARNING) + text
        for it in limits
        for text in _breaches(it, run, before)
    ]
    unmeasured = dict.fromkeys(
        it.metric for it in limits if watches_drift(it) and not before.keys() & _numbers(run, it).keys()
    )
    notes = run.notes + [
        f"No earlier run of this job has {name}, so its drift was not checked." for name in unmeasured
    ]
    return {
        "alarms": "\n".join(" ".join(line.splitlines()) for line in lines) or None,
        "drift_from": json.dumps(before) if before else None,
        "notes": "\n".join(notes) or None,
    }
