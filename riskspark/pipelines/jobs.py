"""A job of any kind, from its request to its tables and its page."""

from functools import partial

from riskspark.pipelines.fit import FitRun
from riskspark.pipelines.landmarks import LandmarkRun
from riskspark.pipelines.output import Output, checked_run_id
from riskspark.pipelines.page import page_path, remove_page, write_page
from riskspark.pipelines.planning import PlanRun
from riskspark.pipelines.results import Check, Results
from riskspark.pipelines.run import Request, Run, progress
from riskspark.pipelines.screening import ScreeningRun
from riskspark.pipelines.stored_models import model_folder, write_models
from riskspark.report.finished import FinishedRun
from riskspark.tables import JOB_TABLES, PER_PERSON, to_arrow
from riskspark.validation.disclosure import hide_small_counts

_KINDS = {"score": Run, "validate": Run, "fit": FitRun, "screening": ScreeningRun, "plan": PlanRun}


def _prepared(request: Request) -> Run | LandmarkRun:
    kind = _KINDS[request.job.job]
    return LandmarkRun(request, kind) if request.job.landmarks else kind(request)


def run_job(request: Request) -> Results:
    run_id, job = checked_run_id(request.run_id), request.job
    run = _prepared(request)
    location = run.output
    page, folder = page_path(job, request.folder, location, run_id, run.notes), model_folder(location, run_id)
    output = Output(run.engine.store(location), run_id) if location else None
    try:
        findings = run.findings(run_id)
        assert run.stage is not None
        findings.notes[:0] = run.all_notes()
        if job.min_cell_count:
            hide_small_counts(findings, job.min_cell_count)
        names = [name for name in JOB_TABLES[job.job] if name not in (*PER_PERSON, "runs")]
        tables = {name: to_arrow(name, findings.rows[name]) for name in names}
        if output and location:
            progress.info("Writing Delta tables to %s", location)
            remove_page(location, run_id)
            output.write(
                {name: tables.get(name, run.stage) for name in JOB_TABLES[job.job] if name != "runs"},
                may_have_remains=request.run_id is not None,
            )
            if folder:
                write_models(run.saved, folder)
        record = run.record(findings.notes)
        if output:
            output.commit(record)
            run.release()
    except BaseException:
        run.release()
        raise
    per_person = partial((output.store if output else run.stage).frame, run_id=run_id)
    tables["runs"] = to_arrow("runs", [record])
    finished = FinishedRun(run_id, tables, run.census.faults)
    if page:
        progress.info("Writing the report")
        write_page(finished, page)
    return Results(finished, location, page, per_person, run.census, run.saved, folder)


def check_job(request: Request) -> Check:
    run = _prepared(request)
    try:
        run.check()
        assert run.stage is not None
        examples = run.stage.head("rejected", 1000).to_pandas()
    finally:
        run.release()
    nowhere = ["The job has no `output`, so running it needs --output."] * (not run.output)
    return Check(run.problem(), run.census, examples, run.all_notes() + nowhere)
