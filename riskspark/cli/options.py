"""The arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer


class EngineName(StrEnum):
    """The values of --engine."""

    spark = "spark"
    local = "local"


def option(help: str, *names: str, metavar: str | None = None) -> Any:
    """Return an option whose default, if it has one, is stated in its help."""
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Engine = Annotated[
    EngineName | None, option("Where to compute. Default: spark if it is installed. local needs no Java.")
]
JobFile = Annotated[Path, typer.Argument(help="A job file in YAML.", metavar="JOB.yaml")]
Cohort = Annotated[
    str,
    typer.Argument(
        help="The cohort: CSV, Parquet, Delta, Excel, SAS, Stata, SPSS, or a catalog table.", metavar="FILE"
    ),
]
OtherInput = Annotated[str | None, option("Read this in place of the job file's input.", "--input")]
Output = Annotated[str, option("A folder, URI or catalog schema for the Delta tables.")]
RunId = Annotated[str | None, option("Name the run. Running a name again replaces that run.")]
Models = Annotated[
    list[str],
    option("A model such as bcrat, or its keys as in a job file: '{type: rates, rates: r.csv}'. Repeatable."),
]
Horizons = Annotated[list[str] | None, option("How far ahead: years (default 5), age:90 or exit. Repeatable.")]
Columns = Annotated[
    list[str] | None,
    option("Your name for a column, as in person_id=NHS_NO. Repeatable.", metavar="OURS=THEIRS"),
]
Pedigrees = Annotated[
    str | None, option("Family trees: one row for each relative, or CanRisk files.", metavar="FILE")
]
Reading = Annotated[str | None, option("How the file is written: '{encoding: cp1252, date_order: dmy}'.")]
MaxRejected = Annotated[float | None, option("The share of bad rows above which the job fails (default 0.01).")]
