"""The commands. Each imports what it needs when it runs, so that --help is instant."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from riskspark import __version__
from riskspark.cli.options import (
    Cohort,
    Columns,
    Engine,
    EngineName,
    Horizons,
    JobFile,
    MaxRejected,
    Models,
    OtherInput,
    Output,
    Pedigrees,
    Reading,
    RunId,
    option,
)
from riskspark.cli.progress import showing_progress
from riskspark.cli.simulate import simulate
from riskspark.core.errors import InputError, JobError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.add_typer(simulate, name="simulate")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"riskspark {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Absolute risk under competing mortality, at registry scale. Research software, not a medical device."""


@app.command()
def demo(
    rows: Annotated[int, typer.Option(help="How many women.")] = 132_139,
    output: Annotated[Path, typer.Option(help="A folder for the cohort and the tables.")] = Path("demo-output"),
    engine: Engine = None,
) -> None:
    """Simulate a screening cohort with family trees, and compare BCRAT with Tyrer-Cuzick on it."""
    from riskspark.demo import run_demo

    with showing_progress():
        summary = run_demo(rows, output, engine)
    print(summary)


@app.command()
def run(
    job_file: JobFile,
    engine: Engine = None,
    input: OtherInput = None,
    output: Annotated[str | None, option("Write here in place of the job file's output.")] = None,
    run_id: RunId = None,
) -> None:
    """Run a job file."""
    from riskspark import api

    with showing_progress():
        results = api.run(job_file, input=input, output=output, engine=engine, run_id=run_id)
    print(results)


def _column_map(pairs: Sequence[str] | None) -> dict[str, str | None]:
    """Return the values of --column as `input.columns` has them."""
    columns: dict[str, str | None] = {}
    for pair in pairs or ():
        ours, equals, theirs = pair.partition("=")
        if not equals:
            raise JobError(f"Write --column as OURS=THEIRS, such as person_id=NHS_NO, not {pair!r}.")
        columns[ours] = theirs or None
    return columns


def _yaml_value(text: str | None, flag: str) -> Any:
    from riskspark.pipelines.job_file import parse_yaml

    return parse_yaml(text, flag) if text else None


@app.command()
def score(
    file: Cohort,
    model: Models,
    output: Output,
    horizon: Horizons = None,
    pedigrees: Pedigrees = None,
    column: Columns = None,
    reading: Reading = None,
    max_rejected: MaxRejected = None,
    engine: Engine = None,
    run_id: RunId = None,
) -> None:
    """Compute each person's risks."""
    from riskspark import api

    with showing_progress():
        results = api.score(
            file,
            [_yaml_value(text, "--model") for text in model],
            horizons=horizon,
            pedigrees=pedigrees,
            columns=_column_map(column),
            reading=_yaml_value(reading, "--reading"),
            max_rejected=max_rejected,
            output=output,
            engine=engine,
            run_id=run_id,
        )
    print(results)


@app.command()
def validate(
    file: Cohort,
    model: Models,
    output: Output,
    horizon: Horizons = None,
    pedigrees: Pedigrees = None,
    group_by: Annotated[list[str] | None, option("A column to report by. Repeatable.")] = None,
    analysis: Annotated[
        list[str] | None, option("An analysis to run, such as discrimination, or all. Repeatable.")
    ] = None,
    threshold: Annotated[
        list[float] | None, option("A risk above which people are treated. Repeatable.")
    ] = None,
    min_cell_count: Annotated[int | None, option("Hide counts below this in the page and tables.")] = None,
    column: Columns = None,
    reading: Reading = None,
    max_rejected: MaxRejected = None,
    engine: Engine = None,
    run_id: RunId = None,
) -> None:
    """Score a cohort, judge each model by what happened, and write a report."""
    from riskspark import api

    with showing_progress():
        results = api.validate(
            file,
            [_yaml_value(text, "--model") for text in model],
            horizons=horizon,
            pedigrees=pedigrees,
            group_by=group_by,
            analyses=analysis,
            thresholds=threshold,
            min_cell_count=min_cell_count,
            columns=_column_map(column),
            reading=_yaml_value(reading, "--reading"),
            max_rejected=max_rejected,
            output=output,
            engine=engine,
            run_id=run_id,
        )
    print(results)


@app.command()
def check(job_file: JobFile, engine: Engine = None, input: OtherInput = None) -> None:
    """Say what is wrong with a job or its input, and write no results."""
    from riskspark import api

    with showing_progress():
        check_results = api.check(job_file, input=input, engine=engine)
    print(check_results)
    if not check_results.ok:
        raise InputError("Too many rows are rejected, or a column is misread: mend what the lines above name.")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a job file, with which an editor completes and checks its keys."""
    print((Path(__file__).parents[1] / "job.schema.json").read_text(encoding="utf-8"), end="")


@app.command()
def show(
    output: Annotated[str, typer.Argument(help="The folder, URI or catalog schema that a job wrote to.")],
    table: Annotated[
        str,
        typer.Argument(
            help="scores, calibration, metrics, coefficients, curves, rejected, saved_models, exams, runs."
        ),
    ],
    csv: Annotated[bool, option("Print CSV, with every row and digit.", "--csv")] = False,
    run_id: Annotated[
        str | None, option("The run to read. Default: the latest with rows in the table; for runs, all.")
    ] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="The most rows to print; 50 without --csv.")] = None,
) -> None:
    """Print a table of a finished run."""
    from riskspark.pipelines.reporting.show import show_table

    show_table(output, table, run_id, limit or (None if csv else 50), csv, sys.stdout)


@app.command()
def report(
    output: Annotated[str, typer.Argument(help="The folder, URI or catalog schema that a job wrote to.")],
    run_id: Annotated[
        str | None, option("The run to report. Default: the latest validation, or else the latest run.")
    ] = None,
    to: Annotated[Path | None, option("The file to write. Default: OUTPUT/reports/RUN_ID.html.")] = None,
    ratio: Annotated[str | None, option("Which ratio to show, O/E or E/O. Default: as the job said.")] = None,
) -> None:
    """Rebuild a run's HTML page from its tables."""
    from riskspark import api

    print(f"The report is {api.write_report(output, to, run_id=run_id, ratio=ratio)}")


@app.command()
def prune(
    output: Annotated[str, typer.Argument(help="The folder, URI or catalog schema that a job wrote to.")],
    keep: Annotated[int, option("How many of the latest complete runs to keep, for each job's name.")],
    abandoned_after_hours: Annotated[
        float, typer.Option(help="Remove an unfinished run that has written nothing for so long.")
    ] = 24.0,
    dry_run: Annotated[bool, option("Say what would go, and remove nothing.", "--dry-run")] = False,
    engine: Annotated[
        EngineName | None, option("Where to work. Default: local, or spark for a catalog schema.")
    ] = None,
) -> None:
    """Remove old and abandoned runs."""
    from riskspark import api

    print(api.prune(output, keep, abandoned_after_hours=abandoned_after_hours, dry_run=dry_run, engine=engine))
