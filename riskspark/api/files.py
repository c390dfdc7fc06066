"""Running a job file, and reading and tidying what runs have written."""

from collections.abc import Mapping
from pathlib import Path

from riskspark.api.arguments import Data
from riskspark.core.errors import JobError
from riskspark.core.locations import input_keys, output_location
from riskspark.engine import open_store
from riskspark.engine.base import Frame
from riskspark.output.prune import Pruned, prune_output
from riskspark.output.runs import find_run
from riskspark.pipelines.job_file import read_job_file
from riskspark.pipelines.kinds import parse_job, tables_by_kind
from riskspark.pipelines.reporting.stored import rebuild_page
from riskspark.pipelines.request import Request
from riskspark.pipelines.results import Check, Results
from riskspark.pipelines.runner import check_job, run_job


def run(
    job_file: str | Path,
    *,
    input: Data = None,
    output: str | Path | None = None,
    engine: str | None = None,
    run_id: str | None = None,
) -> Results:
    """Run a job file.

    Args:
        job_file: The path of the job, in YAML. Relative paths in it start from its folder.
        input: A path, a catalog table's name or a DataFrame, to read in place of the file's own input.
        output: A folder, URI or catalog schema, to write to in place of the file's own output.
        engine: Either "spark" or "local". By default it is Spark, if that is installed.
        run_id: A name for the run. Running a name again replaces that run.

    Returns:
        The run's tables.

    Raises:
        RiskSparkError: if the job is wrong, or more than `input.max_rejected` of the rows are bad.
        LimitError: if the run is complete, but outside the job's `limits`.
    """
    request = _request_from_file(Path(job_file), input, output, engine, run_id)
    if request.settings.output is None:
        raise JobError("The job has nowhere to write: add `output` to the job file, or give --output.")
    return run_job(request)


def check(job_file: str | Path, *, input: Data = None, engine: str | None = None) -> Check:
    """Check a job file, its output and every row of its input, and write nothing.

    Args:
        job_file: The path of the job, in YAML.
        input: A path, a catalog table's name or a DataFrame, to read in place of the file's own input.
        engine: Either "spark" or "local". By default it is Spark, if that is installed.

    Returns:
        Whether the job can run, as `ok`, with `rows_in`, `rows_rejected`, some of the `rejected` rows,
        `notes` and `warnings`.

    Raises:
        RiskSparkError: if the job is wrong, as `run` would.
    """
    return check_job(_request_from_file(Path(job_file), input, None, engine, None))


def _request_from_file(
    path: Path, other_input: Data, other_output: str | Path | None, engine: str | None, run_id: str | None
) -> Request:
    keys, text = read_job_file(path)
    is_location = isinstance(other_input, str | Path)
    source = keys.get("input") or {}
    if other_input is not None and isinstance(source, Mapping):
        place = input_keys(other_input) if is_location else {"path": None, "table": None, "format": None}
        keys["input"] = {**source, **place}
    if other_output is not None:
        keys["output"] = output_location(other_output, Path.cwd())
    frame = None if is_location else other_input
    return Request(parse_job(keys), path.absolute().parent, engine, frame, run_id, text)


def read_table(
    output: str | Path, table: str, *, run_id: str | None = None, engine: str | None = None
) -> Frame:
    """Read one table of one complete run from an output.

    Args:
        output: The folder, URI or catalog schema that a job wrote to.
        table: The table's name, such as "scores" or "calibration".
        run_id: The run to read. By default it is the latest that has results for this table.
        engine: Either "spark" or "local". By default it is local, or Spark for a catalog schema.

    Returns:
        A pandas DataFrame, or a Spark one on Spark.
    """
    store = open_store(output, engine)
    return store.frame(table, find_run(store, table, run_id, tables_by_kind()))


def prune(
    output: str | Path,
    keep: int,
    *,
    abandoned_after_hours: float = 24.0,
    dry_run: bool = False,
    engine: str | None = None,
) -> Pruned:
    """Remove the old runs of each job from an output, and the runs that never finished.

    Args:
        output: The folder, URI or catalog schema that the jobs wrote to.
        keep: How many of each job's latest complete runs to keep.
        abandoned_after_hours: An unfinished run is removed once it has written nothing for so long.
        dry_run: If true, say what would go and remove nothing.
        engine: Either "spark" or "local". By default it is local, or Spark for a catalog schema.

    Returns:
        The run ids, as `old`, `abandoned` and `kept`.
    """
    return prune_output(open_store(output, engine), keep, abandoned_after_hours, dry_run)


def write_report(
    results: Results | str | Path,
    path: str | Path | None = None,
    *,
    run_id: str | None = None,
    ratio: str | None = None,
) -> Path:
    """Write a run's HTML page.

    Args:
        results: What a job returned, or the output that holds its tables.
        path: The file, or a folder for it. By default it is `reports/RUN_ID.html` in an output folder.
        run_id: In an output, the run to report. By default it is the latest validation, or else the latest run.
        ratio: Either "O/E" or "E/O". By default it is the job's `report_ratio`.

    Returns:
        Where the page went.
    """
    return rebuild_page(results, path, run_id, ratio)
