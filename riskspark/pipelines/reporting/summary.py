"""The summary of a run that the command line prints and a notebook shows."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from riskspark.core.result_rows import Row
from riskspark.core.row_counts import RowCounts
from riskspark.pipelines.fit.report import parts as fit_parts
from riskspark.pipelines.fit.report.parts import Listing
from riskspark.pipelines.plan.report import parts as plan_parts
from riskspark.pipelines.reporting import landmark_parts
from riskspark.pipelines.screening.report import parts as screening_parts
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.text import aligned, cell, printable

WIDTH = 100
MOST_GROUPS = 25
_HEADLINES = ("observed_risk", "predicted_risk", "c_index", "auc", "brier")


def fault_lines(row_counts: RowCounts, most: int) -> list[str]:
    ranked = sorted(row_counts.faults.items(), key=lambda item: (-item[1], str(item[0])))
    rows = []
    for (column, reason), count in ranked[:most]:
        example = (
            f" (such as {row_counts.examples[column, reason]!r})"
            if (column, reason) in row_counts.examples
            else ""
        )
        rows.append([f"{count:,}", printable(f"{column or 'the row'}{example}: {reason}")])
    others = sum(count for _, count in ranked[most:])
    return aligned(rows + [[f"{others:,}", "for other reasons"]] * bool(others), right=[0])


def _counts(row_counts: RowCounts, verb: str) -> str:
    accepted = row_counts.rows - row_counts.rejected
    return f"{row_counts.rows:,} rows in: {accepted:,} {verb}, {row_counts.rejected:,} rejected."


def _notes(notes: Sequence[str], title: str = "Notes") -> list[str]:
    wrapped = [
        textwrap.fill(printable(note), WIDTH, initial_indent="  - ", subsequent_indent="    ") for note in notes
    ]
    return ["", title, *wrapped] if notes else []


def check_summary(problem: str | None, row_counts: RowCounts, examples: list[Row], notes: list[str]) -> str:
    lines = [_counts(row_counts, "can be scored"), *fault_lines(row_counts, 20)]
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


def run_summary(
    run: FinishedRun, row_counts: RowCounts, output: str | None, page: Path | None, models: Path | None
) -> str:
    record = run.record
    title = f"{printable(record['name'])}: " if record["name"] else ""
    lines = [f"{title}{record['job']} on the {record['engine']} engine, run {run.run_id}"]
    lines += [
        _counts(row_counts, "scored" if record["job"] in ("score", "validate") else "used"),
        *fault_lines(row_counts, 5),
    ]
    if record["job"] == "score":
        lines.append(printable(f"Models: {', '.join(run.models)}. Horizons: {', '.join(run.horizons)}."))
    lines += _listed(landmark_parts.overview(run))
    for landmark in run.landmarks:
        lines += _models(run.at(landmark), f", from {landmark_parts.name(landmark)}", in_full=False)
    lines += [] if run.landmarks else _models(run, "", in_full=True)
    lines += _notes(run.notes) + _notes(run.alarms[:MOST_GROUPS], "Alarms")
    written = (("Delta tables are in", output), ("The saved models are in", models), ("The report is", page))
    places = [f"{what} {where}" for what, where in written if where]
    return "\n".join(lines + [""] * bool(places) + places)


def _models(run: FinishedRun, when: str, in_full: bool) -> list[str]:
    lines = _listed(screening_parts.missingness(run))
    for model in run.models:
        parts = [_fits] * (model in fit_parts.fitted_models(run)) + [_plans] * (run.record["job"] == "plan")
        parts += [_calibration, _regressions, _at_horizons] * (run.validated and in_full)
        lines += ["", f"Model {printable(model)}{when}"] * bool(parts)
        lines += [line for part in parts for line in part(run, model)]
    return lines


def _plans(run: FinishedRun, model: str) -> list[str]:
    parts, horizons = plan_parts.PARTS.values(), plan_parts.horizons(run, model)
    return _listed(it for part in parts for horizon in horizons for it in part(run, model, horizon))[1:]


def _listed(listings: Iterable[Listing]) -> list[str]:
    lines = []
    for caption, header, rows in listings:
        more = [f"  and {len(rows) - 2 * MOST_GROUPS:,} more in the tables"] * (len(rows) > 2 * MOST_GROUPS)
        shown = [[printable(text)[:44] for text in row] for row in rows[: 2 * MOST_GROUPS]]
        lines += ["", f"  {printable(caption)}", *aligned([header, *shown]), *more]
    return lines


def _fits(run: FinishedRun, model: str) -> list[str]:
    listings = [*fit_parts.listings(run, model)]
    if run.record["job"] == "screening":
        listings += screening_parts.shapes(run, model)
        listings += [
            it
            for horizon in run.horizons
            for it in screening_parts.cumulative(run, model, horizon, None, False)
        ]
        listings += screening_parts.accuracy(run, model)
    return _listed(listings)[1:] + [""] * run.validated


def _test(rows: list[Row]) -> str:
    return next((words.chi_square(row) for row in rows if row["p_value"] is not None), "")


def _oe_table(heading: str, labelled: list[tuple[str, Row]]) -> list[str]:
    rows = [[heading, "people", "observed", "expected", "O/E (95% CI)", ""]]
    for label, row in labelled[:MOST_GROUPS]:
        counts = [words.count(row[name]) for name in ("n", "observed", "expected")]
        rows.append([label, *counts, words.ratio(row), "biased" if row["biased"] else ""])
    rows[0][0] = heading.ljust(24)
    more = [f"  and {len(labelled) - MOST_GROUPS:,} more in the calibration table"] * (
        len(labelled) > MOST_GROUPS
    )
    return ["", *aligned(rows, right=[1, 2, 3]), *more]


def _calibration(run: FinishedRun, model: str) -> list[str]:
    if (whole := run.overall_ratio(model)) is None:
        return []
    method, span = whole["method"], words.span(run.horizons[0])
    main = run.rows("calibration", model=model, method=method)
    lines = [
        f"  Method {method}, {span if whole['horizon'] else 'over all follow-up'}. Groups are by risk {span}."
    ]
    lines += [f"  It is {whole['note']}."] * bool(whole["biased"] and whole["oe"])
    lines += _oe_table("cause", [(row["cause"], row) for row in main if row["grouping"] == "overall"])
    for grouping in list(dict.fromkeys(row["grouping"] for row in main))[1:]:
        about = {"model": model, "grouping": grouping, "cause": "disease", "method": method}
        labelled = [
            (printable(words.group(row)), row) for row in run.rows("calibration", **about) if row["n"] != 0
        ]
        lines += _oe_table(printable(words.heading(grouping)), labelled)
        said = [_test(run.rows("metrics", metric="chi_square", **about))]
        for metric, name in (("pooled_oe", "random-effects O/E"), ("pooled_oe_prediction", "in a new group")):
            pooled = [row for row in run.rows("metrics", metric=metric, **about) if row["estimate"] is not None]
            said += [f"{name} {words.estimate(row)}" for row in pooled]
        lines += [f"  {text}" for text in (said[0], "; ".join(said[1:])) if text]
    if len(overall := run.rows("calibration", model=model, grouping="overall", cause="disease")) > 1:
        lines += _oe_table("each way to compute E", [(row["method"], row) for row in overall])
    return lines


def _regressions(run: FinishedRun, model: str) -> list[str]:
    def estimate(row: Row, say: Callable[[Row], str]) -> str:
        return printable(row["note"]) if row["se"] is None else say(row)

    lines = []
    for row in run.rows("coefficients", model=model, fit="calibration_slope", term="slope"):
        lines += ["", f"  Calibration slope (1 is ideal): {estimate(row, words.estimate)}"]
    if joint := run.rows("coefficients", model=model, fit="calibration_joint"):
        rows = [[printable(row["term"]), estimate(row, words.multiplier)] for row in joint[:MOST_GROUPS]]
        lines += ["", *aligned([["joint Poisson regression", "multiplies E by (95% CI)"], *rows])]
        for metric, name in words.JOINT_TESTS.items():
            if test := _test(run.rows("metrics", model=model, metric=metric, term="risk_group")):
                lines.append(f"  risk groups: {name} {test}")
    return lines


def _at_horizons(run: FinishedRun, model: str) -> list[str]:
    rows = []
    for metric in _HEADLINES:
        for row in run.rows("metrics", model=model, metric=metric, grouping="overall"):
            name = words.METRICS[metric] + ("" if metric == "c_index" else f", {row['horizon']} years")
            gaps = run.rows(
                "metrics",
                model=model,
                metric=f"{metric}_difference",
                grouping="overall",
                horizon=row["horizon"],
            )
            rows.append([name, words.measure(row)])
            rows += [[f"  less that of {printable(gap['reference'])[:30]}", words.measure(gap)] for gap in gaps]
    return ["", *aligned([["", "estimate (95% CI)"], *rows])] if rows else []
