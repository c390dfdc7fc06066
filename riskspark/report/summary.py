"""The summary of a run that the command line prints and a notebook shows."""

import json
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from riskspark.batch import Census
from riskspark.report.text import aligned, cell, printable
from riskspark.tables import Row

WIDTH = 100
MOST_GROUPS = 25
_HEADINGS = {"risk_group": "risk group", "follow_up_year": "follow-up year", "age_band": "attained age"}


def fault_lines(census: Census, most: int) -> list[str]:
    ranked = sorted(census.faults.items(), key=lambda item: (-item[1], str(item[0])))
    rows = []
    for (column, reason), count in ranked[:most]:
        example = (
            f" (such as {census.examples[column, reason]!r})" if (column, reason) in census.examples else ""
        )
        rows.append([f"{count:,}", printable(f"{column or 'the row'}{example}: {reason}")])
    others = sum(count for _, count in ranked[most:])
    return aligned(rows + [[f"{others:,}", "for other reasons"]] * bool(others), right=[0])


def _counts(census: Census, verb: str) -> str:
    return f"{census.rows:,} rows in: {census.rows - census.rejected:,} {verb}, {census.rejected:,} rejected."


def _notes(notes: Sequence[str]) -> list[str]:
    wrapped = [
        textwrap.fill(printable(note), WIDTH, initial_indent="  - ", subsequent_indent="    ") for note in notes
    ]
    return ["", "Notes", *wrapped] if notes else []


def check_summary(problem: str | None, census: Census, examples: list[Row], notes: list[str]) -> str:
    lines = [_counts(census, "can be scored"), *fault_lines(census, 20)]
    if examples:
        names = ["row", "column", "value", "reason"]
        lines += [
            "",
            "Some of the rejected rows",
            *aligned([names, *([cell(row[n]) for n in names] for row in examples)]),
        ]
    return "\n".join(
        [*lines, *_notes(notes), "", f"The job would fail: {problem}" if problem else "The job can run."]
    )


def run_summary(run_id: str, output: str | None, tables: Mapping[str, list[Row]], census: Census) -> str:
    (run,) = tables["runs"]
    settings = json.loads(run["settings"])
    title = f"{printable(run['name'])}: " if run["name"] else ""
    lines = [f"{title}{run['job']} on the {run['engine']} engine, run {run_id}"]
    lines += [_counts(census, "scored"), *fault_lines(census, 5)]
    models = [model["name"] for model in settings["models"]]
    if run["job"] == "validate":
        for model in models:
            own = {name: _where(rows, model=model) for name, rows in tables.items() if name != "runs"}
            lines += [
                "",
                f"Model {printable(model)}",
                *_calibration(own, settings["horizons"][0]),
                *_regressions(own),
            ]
    else:
        lines.append(printable(f"Models: {', '.join(models)}. Horizons: {', '.join(settings['horizons'])}."))
    lines += _notes((run["notes"] or "").splitlines())
    return "\n".join(lines + (["", f"Delta tables are in {output}"] if output else []))


def _where(rows: list[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def _interval(estimate: float | None, lower: float | None, upper: float | None) -> str:
    def shown(value: float) -> str:
        return f"{value:.2f}" if value < 1000 else f"{value:.2g}"

    if estimate is None:
        return "-"
    return shown(estimate) + (
        f" ({shown(lower)} to {shown(upper)})" if lower is not None and upper is not None else ""
    )


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _test(rows: list[Row]) -> str:
    for row in rows:
        if row["p_value"] is not None:
            value = "infinite" if row["estimate"] is None else f"{row['estimate']:.1f} on {row['df']} df"
            return f"chi-square {value}, {_p(row['p_value'])}"
    return ""


def _oe_table(heading: str, labelled: list[tuple[str, Row]]) -> list[str]:
    def count(value: float | None) -> str:
        return "-" if value is None else f"{value:,.0f}" if value.is_integer() else f"{value:,.1f}"

    rows = [[heading, "people", "observed", "expected", "O/E (95% CI)", ""]]
    for label, row in labelled[:MOST_GROUPS]:
        ratio = _interval(row["oe"], row["oe_lower"], row["oe_upper"])
        counts = [f"{row['n']:,}", count(row["observed"]), count(row["expected"])]
        if row["oe"] is None and row["note"]:
            ratio = row["note"].partition(":")[0]
        rows.append([label, *counts, ratio, "biased" if row["biased"] else ""])
    rows[0][0] = heading.ljust(24)
    more = [f"  and {len(labelled) - MOST_GROUPS:,} more in the calibration table"] * (
        len(labelled) > MOST_GROUPS
    )
    return ["", *aligned(rows, right=[1, 2, 3]), *more]


def _calibration(tables: Mapping[str, list[Row]], horizon: str) -> list[str]:
    overall = _where(tables["calibration"], grouping="overall", cause="disease")
    method = min(overall, key=lambda row: (row["oe"] is None, row["biased"]))["method"]
    main = _where(tables["calibration"], method=method)
    span = f"to age {horizon[4:]}" if horizon.startswith("age:") else f"over {horizon} years"
    at_horizon = _where(overall, method=method)[0]["horizon"] is not None
    lines = [f"  Method {method}, {span if at_horizon else 'over all follow-up'}. Groups are by risk {span}."]
    lines += [f"  It is {row['note']}." for row in _where(overall, method=method, biased=True) if row["oe"]]
    lines += _oe_table("cause", [(row["cause"], row) for row in _where(main, grouping="overall")])
    for grouping in list(dict.fromkeys(row["grouping"] for row in main))[1:]:
        rows = [row for row in _where(main, grouping=grouping, cause="disease") if row["n"]]
        labelled = [("(blank)" if row["group"] is None else printable(row["group"]), row) for row in rows]
        lines += _oe_table(printable(_HEADINGS.get(grouping, grouping)), labelled)
        metrics = _where(tables["metrics"], grouping=grouping, cause="disease", method=method)
        said = [_test(_where(metrics, metric="chi_square"))]
        for metric, words in (("pooled_oe", "random-effects O/E"), ("pooled_oe_prediction", "in a new group")):
            pooled = [row for row in _where(metrics, metric=metric) if row["estimate"] is not None]
            said += [f"{words} {_interval(row['estimate'], row['lower'], row['upper'])}" for row in pooled]
        lines += [f"  {text}" for text in (said[0], "; ".join(said[1:])) if text]
    if len(overall) > 1:
        lines += _oe_table("each way to compute E", [(row["method"], row) for row in overall])
    return lines


def _regressions(tables: Mapping[str, list[Row]]) -> list[str]:
    def estimate(row: Row, scale: Any) -> str:
        if row["se"] is None:
            return printable(row["note"])
        return _interval(*(scale(min(row[name], 700)) for name in ("estimate", "lower", "upper")))

    lines = []
    for row in _where(tables["coefficients"], fit="calibration_slope", term="slope"):
        lines += ["", f"  Calibration slope (1 is ideal): {estimate(row, float)}"]
    if joint := _where(tables["coefficients"], fit="calibration_joint"):
        rows = [[printable(row["term"]), estimate(row, math.exp)] for row in joint[:MOST_GROUPS]]
        lines += ["", *aligned([["joint Poisson regression", "multiplies E by (95% CI)"], *rows])]
        if test := _test(_where(tables["metrics"], metric="joint_likelihood_ratio", term="risk_group")):
            lines.append(f"  risk groups: likelihood-ratio {test}")
    return lines
