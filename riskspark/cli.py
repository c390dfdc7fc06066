"""The command line. Each command imports what it needs when it runs, so that --help is instant."""

import gc
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

from riskspark import __version__
from riskspark.core.errors import InputError, JobError, LimitError, RiskSparkError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
simulate = typer.Typer(no_args_is_help=True, help="Write simulated data whose truth is known.")
app.add_typer(simulate, name="simulate")


class EngineName(StrEnum):
    spark = "spark"
    local = "local"


def _option(help: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Engine = Annotated[EngineName | None, _option("Default: spark if it is installed. local needs no Java.")]
JobFile = Annotated[Path, typer.Argument(help="A job file in YAML.", metavar="JOB.yaml")]
Cohort = Annotated[
    str,
    typer.Argument(help="CSV, Parquet, Delta, Excel, SAS, Stata, SPSS, or a catalog table.", metavar="FILE"),
]
OtherInput = Annotated[str | None, _option("Read this in place of the job file's input.", "--input")]
Output = Annotated[str, _option("A folder, URI or catalog schema for the Delta tables.")]
RunId = Annotated[str | None, _option("Name the run. Running a name again replaces that run.")]
Models = Annotated[
    list[str],
    _option("bcrat, tyrer-cuzick, or keys as in a job file: '{type: rates, rates: r.csv}'. Repeatable."),
]
Horizons = Annotated[list[str] | None, _option("Years (default 5), age:90 or exit. Repeatable.")]
Columns = Annotated[list[str] | None, _option("Map a column. Repeatable.", metavar="OURS=THEIRS")]
Pedigrees = Annotated[str | None, _option("One row for each relative, or CanRisk files.", metavar="FILE")]
Reading = Annotated[str | None, _option("How the file is written: '{encoding: cp1252, date_order: dmy}'.")]
MaxRejected = Annotated[
    float | None, _option("The share of bad rows above which the job fails (default 0.01).")
]


class _Steps(logging.Handler):
    """Each step on a line of stderr with its time; on a terminal, a spinner while it runs."""

    def __init__(self) -> None:
        super().__init__()
        self.console = Console(stderr=True, highlight=False, soft_wrap=True)
        self.status = self.console.status("")
        self.step, self.since = "", time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self.end_step()
        self.step, self.since = record.getMessage(), time.monotonic()
        if self.console.is_terminal:
            self.status.update(Text(self.step))
            self.status.start()
        else:
            print(f"{self.step} ...", file=sys.stderr, flush=True)

    def end_step(self) -> None:
        if self.step and self.console.is_terminal:
            self.console.print(Text(f"{self.step} ({time.monotonic() - self.since:.1f} s)", style="dim"))


@contextmanager
def _showing_progress() -> Iterator[None]:
    logger, steps = logging.getLogger("riskspark"), _Steps()
    level = logger.level
    logger.addHandler(steps)
    logger.setLevel(logging.INFO)
    try:
        yield
        steps.end_step()
    except LimitError as error:
        steps.status.stop()
        print(error.results)
        raise
    finally:
        steps.status.stop()
        logger.removeHandler(steps)
        logger.setLevel(level)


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

    with _showing_progress():
        summary = run_demo(rows, output, engine)
    print(summary)


@app.command()
def run(
    job_file: JobFile,
    engine: Engine = None,
    input: OtherInput = None,
    output: Annotated[str | None, _option("Write here in place of the job file's output.")] = None,
    run_id: RunId = None,
) -> None:
    """Run a job file."""
    from riskspark import api

    with _showing_progress():
        results = api.run(job_file, input=input, output=output, engine=engine, run_id=run_id)
    print(results)


def _without_job_file(
    kind: str, file: str, model: list[str], column: list[str] | None, reading: str | None, **keys: Any
) -> None:
    from riskspark import api
    from riskspark.pipelines.job_file import parse_yaml

    columns: dict[str, str | None] = {}
    for pair in column or ():
        ours, equals, theirs = pair.partition("=")
        if not equals:
            raise JobError(f"Write --column as OURS=THEIRS, such as person_id=NHS_NO, not {pair!r}.")
        columns[ours] = theirs or None
    models = [parse_yaml(text, "--model") for text in model]
    with _showing_progress():
        results = getattr(api, kind)(
            file, models, columns=columns, reading=reading and parse_yaml(reading, "--reading"), **keys
        )
    print(results)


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
    keys = {
        "pedigrees": pedigrees,
        "horizons": horizon,
        "max_rejected": max_rejected,
        "engine": engine,
        "run_id": run_id,
    }
    _without_job_file("score", file, model, column, reading, output=output, **keys)


@app.command()
def validate(
    file: Cohort,
    model: Models,
    output: Output,
    horizon: Horizons = None,
    pedigrees: Pedigrees = None,
    group_by: Annotated[list[str] | None, _option("A column to report by. Repeatable.")] = None,
    analysis: Annotated[list[str] | None, _option("all, or one such as discrimination. Repeatable.")] = None,
    threshold: Annotated[
        list[float] | None, _option("A risk above which people are treated. Repeatable.")
    ] = None,
    min_cell_count: Annotated[int | None, _option("Hide counts below this in the page and tables.")] = None,
    column: Columns = None,
    reading: Reading = None,
    max_rejected: MaxRejected = None,
    engine: Engine = None,
    run_id: RunId = None,
) -> None:
    """Score a cohort, judge each model by what happened, and write a report."""
    keys = {
        "pedigrees": pedigrees,
        "horizons": horizon,
        "max_rejected": max_rejected,
        "engine": engine,
        "run_id": run_id,
    }
    keys |= {"analyses": analysis, "min_cell_count": min_cell_count}
    _without_job_file(
        "validate", file, model, column, reading, output=output, group_by=group_by, thresholds=threshold, **keys
    )


@app.command()
def check(job_file: JobFile, engine: Engine = None, input: OtherInput = None) -> None:
    """Say what is wrong with a job or its input. Writes nothing."""
    from riskspark import api

    with _showing_progress():
        check_results = api.check(job_file, input=input, engine=engine)
    print(check_results)
    if not check_results.ok:
        raise InputError("Too many rows are rejected: mend the input, or raise input.max_rejected.")


@simulate.command()
def cohort(
    rows: Annotated[int, _option("How many women.")],
    output: Annotated[Path, _option("A .csv or .parquet file, or a folder for a Delta table.")],
    seed: int = 1,
    calibrated: Annotated[bool, _option("Make BCRAT the true model.", "--calibrated")] = False,
    overwrite: Annotated[bool, _option("Replace what is at the output.", "--overwrite")] = False,
) -> None:
    """A screening cohort with BCRAT's risk factors and follow-up."""
    from riskspark.engine.export import export
    from riskspark.simulation.cohort import SCREENED, Truth, cohort_chunks

    truth = Truth() if calibrated else SCREENED
    export(cohort_chunks(rows, seed, truth), output, overwrite)
    print(f"Wrote {rows:,} simulated women to {output}. {truth}")


@simulate.command()
def families(
    rows: Annotated[int, _option("How many women; each has a family of about 12.")],
    output: Annotated[Path, _option("A .csv or .parquet file, or a folder for a Delta table.")],
    pedigrees: Annotated[Path, _option("Likewise, for their relatives.")],
    seed: int = 1,
    overwrite: Annotated[bool, _option("Replace what is at the two paths.", "--overwrite")] = False,
) -> None:
    """A screening cohort with family trees, made by gene dropping, for which Tyrer-Cuzick is right."""
    from riskspark.demo import write_families
    from riskspark.simulation.families import TRUTH

    write_families(rows, seed, output, pedigrees, overwrite)
    print(f"Wrote {rows:,} simulated women to {output}, and their families to {pedigrees}. {TRUTH}")


@simulate.command()
def exams(
    rows: Annotated[int, _option("How many screening rounds.")],
    output: Annotated[Path, _option("A .csv or .parquet file, or a folder for a Delta table.")],
    diagnoses: Annotated[Path | None, _option("With --deaths: write dated records, not a ready table.")] = None,
    deaths: Annotated[Path | None, _option("Where the deaths go.")] = None,
    risk: Annotated[float, typer.Option(help="About the chance of the outcome at a low-risk exam.")] = 0.0008,
    seed: int = 1,
    overwrite: Annotated[bool, _option("Replace what is at the paths.", "--overwrite")] = False,
) -> None:
    """A registry of screening exams with missing values, whose risks at each exam are known."""
    from riskspark.engine.export import check_destination, export
    from riskspark.simulation.exams import TRUTH, registry_chunks

    if (diagnoses is None) != (deaths is None) or (deaths and len({output, diagnoses, deaths}) < 3):
        raise JobError("Dated records take three different paths: --output, --diagnoses and --deaths.")
    paths = (
        {"exams": output, "diagnoses": diagnoses, "deaths": deaths}
        if diagnoses and deaths
        else {"rounds": output}
    )
    for path in paths.values():
        check_destination(path, overwrite)
    for part, path in paths.items():
        export(map(attrgetter(part), registry_chunks(rows, seed, risk)), path, overwrite)
    print(f"Wrote {rows:,} simulated rounds to {', '.join(map(str, paths.values()))}. {TRUTH}")


@app.command()
def show(
    output: Annotated[str, typer.Argument(help="A job's output.")],
    table: Annotated[
        str,
        typer.Argument(
            help="scores, calibration, metrics, coefficients, curves, rejected, saved_models, exams, runs."
        ),
    ],
    csv: Annotated[bool, _option("Print CSV, with every row and digit.", "--csv")] = False,
    run_id: Annotated[str | None, _option("Default: the latest complete run; for runs, all.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="The most rows to print; 50 without --csv.")] = None,
) -> None:
    """Print a table of a finished run."""
    from riskspark.pipelines.reporting.show import show_table

    show_table(output, table, run_id, limit or (None if csv else 50), csv, sys.stdout)


@app.command()
def report(
    output: Annotated[str, typer.Argument(help="A job's output.")],
    run_id: Annotated[str | None, _option("Default: the latest complete validation.")] = None,
    to: Annotated[Path | None, _option("The file to write. Default: OUTPUT/reports/RUN_ID.html.")] = None,
    ratio: Annotated[str | None, _option("O/E or E/O. Default: as the job said.")] = None,
) -> None:
    """Rebuild a run's HTML page from its tables."""
    from riskspark import api

    print(f"The report is {api.write_report(output, to, run_id=run_id, ratio=ratio)}")


@app.command()
def prune(
    output: Annotated[str, typer.Argument(help="A job's output.")],
    keep: Annotated[int, _option("How many of the latest complete runs to keep, for each job's name.")],
    abandoned_after_hours: Annotated[
        float, typer.Option(help="Remove an unfinished run that has written nothing for so long.")
    ] = 24.0,
    dry_run: Annotated[bool, _option("Say what would go, and remove nothing.", "--dry-run")] = False,
    engine: Annotated[EngineName | None, _option("Default: local, or spark for a catalog schema.")] = None,
) -> None:
    """Remove old and abandoned runs."""
    from riskspark import api

    print(api.prune(output, keep, abandoned_after_hours=abandoned_after_hours, dry_run=dry_run, engine=engine))


def invoke(arguments: Sequence[str]) -> None:
    """For schedulers: returns on success and raises on failure. Databricks fails a task that calls sys.exit."""
    app(list(arguments), prog_name="riskspark", standalone_mode=False)


def task() -> None:
    """The entry point of a Databricks wheel task."""
    invoke(sys.argv[1:])


def main() -> None:
    # By default, searching the libraries' objects for garbage is a tenth of a small job.
    gc.set_threshold(50_000)
    try:
        app(prog_name="riskspark")
    except RiskSparkError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
