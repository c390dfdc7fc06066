"""A job of any kind, from its request to its tables and its page."""

import json
from collections import Counter
from functools import cache, partial

from riskspark.core.errors import JobError, LimitError
from riskspark.core.result_rows import Row
from riskspark.core.row_counts import RowCounts
from riskspark.output.disclosure import hide_small_counts
from riskspark.output.runs import Output, checked_run_id, model_folder
from riskspark.output.tables import JOB_TABLES, PER_PERSON, to_arrow
from riskspark.pipelines.alarms import Baseline, alarms, baseline, has_failed, watches_drift
from riskspark.pipelines.fit.steps import FitRun
from riskspark.pipelines.job import Job
from riskspark.pipelines.landmarks import LandmarkRun
from riskspark.pipelines.plan.steps import PlanRun
from riskspark.pipelines.reporting.stored import page_path, stored_run, write_page
from riskspark.pipelines.results import Check, Results
from riskspark.pipelines.run import Request, Run, progress
from riskspark.pipelines.screening.steps import ScreeningRun
from riskspark.pipelines.stored_models import write_models
from riskspark.report.finished import FinishedRun

_KINDS = {"score": Run, "validate": Run, "fit": FitRun, "screening": ScreeningRun, "plan": PlanRun}


def _prepared(request: Request) -> Run | LandmarkRun:
    kind = _KINDS[request.job.job]
    return LandmarkRun(request, kind) if request.job.landmarks else kind(request)


def run_job(request: Request) -> Results:
    run_id, job = checked_run_id(request.run_id), request.job
    run = _prepared(request)
    location = run.output
    page, folder = page_path(job, request.folder, location, run_id, run.notes), model_folder(location, run_id)
    output = (
        Output(run.engine.store(location), run_id, request.run_id is not None, job.job) if location else None
    )
    try:
        before = _drift_from(job, output, run_id)
        findings = run.findings(run_id)
        assert run.stage is not None
        findings.notes[:0] = run.all_notes()
        if job.min_cell_count:
            hide_small_counts(findings, job.min_cell_count)
        names = [name for name in JOB_TABLES[job.job] if name not in (*PER_PERSON, "runs")]
        tables = {name: to_arrow(name, findings.rows[name]) for name in names}

        @cache
        def record() -> Row:
            row = run.record(findings.notes) | {
                "mean_scores": _mean_scores(run.row_counts),
                "rows_not_eligible": run.row_counts.set_aside,
            }
            own = FinishedRun(run_id, tables | {"runs": to_arrow("runs", [row])}, run.row_counts.faults)
            return row | alarms(job.limits, own, before)

        if output:
            progress.info("Writing Delta tables to %s", location)
            known = tables | ({} if run.row_counts.rejected else {"rejected": to_arrow("rejected", [])})
            output.write(
                {name: known.get(name, run.stage) for name in JOB_TABLES[job.job] if name != "runs"}, record
            )
            run.release()
    except BaseException:
        run.release()
        raise
    per_person = partial((output.store if output else run.stage).frame, run_id=run_id)
    finished = FinishedRun(run_id, tables | {"runs": to_arrow("runs", [record()])}, run.row_counts.faults)
    if folder:
        write_models(run.saved, folder)
    if page:
        progress.info("Writing the report")
        write_page(finished, page)
    results = Results(finished, location, page, per_person, run.row_counts, run.saved, folder)
    if has_failed(record()):
        raise LimitError(
            "\n".join([f"Run {run_id} is complete, but outside its limits.", *finished.alarms[:20]]), results
        )
    return results


def _drift_from(job: Job, output: Output | None, run_id: str) -> Baseline:
    if not any(map(watches_drift, job.limits)):
        return {}
    if output is None:
        raise JobError("A limit on change compares this run with the last in its `output`: give one.")
    same = [it for it in output.earlier if (it["name"], it["job"]) == (job.name, job.job)]
    return baseline(job.limits, same, run_id, lambda earlier: stored_run(output.store, earlier, Counter()))


def _mean_scores(row_counts: RowCounts) -> str:
    names = ("model", "horizon", "landmark")
    return json.dumps(
        [
            dict(zip(names, key, strict=True)) | {"estimate": total / people}
            for key, (total, people) in row_counts.risks.items()
            if people
        ]
    )


def check_job(request: Request) -> Check:
    run = _prepared(request)
    try:
        run.check()
        assert run.stage is not None
        examples = run.stage.head("rejected", 1000).to_pandas()
    finally:
        run.release()
    nowhere = ["The job has no `output`, so running it needs --output."] * (not run.output)
    return Check(run.problem(), run.row_counts, examples, run.all_notes() + nowhere)
