"""The commands that write simulated data. Each imports what it needs when it runs."""

from operator import attrgetter
from pathlib import Path
from typing import Annotated

import typer

from riskspark.cli.options import option
from riskspark.core.errors import JobError

simulate = typer.Typer(no_args_is_help=True, help="Write simulated data whose truth is known.")

Seed = Annotated[int, typer.Option(help="The seed of the random draws.")]


@simulate.command()
def cohort(
    rows: Annotated[int, option("How many women.")],
    output: Annotated[Path, option("A .csv or .parquet file, or a folder for a Delta table.")],
    seed: Seed = 1,
    calibrated: Annotated[bool, option("Make BCRAT the true model.", "--calibrated")] = False,
    overwrite: Annotated[bool, option("Replace what is at the output.", "--overwrite")] = False,
) -> None:
    """Write a screening cohort with BCRAT's risk factors and follow-up."""
    from riskspark.engine.export import export
    from riskspark.simulation.cohort import SCREENED, Truth, cohort_chunks

    truth = Truth() if calibrated else SCREENED
    export(cohort_chunks(rows, seed, truth), output, overwrite)
    print(f"Wrote {rows:,} simulated women to {output}. {truth}")


@simulate.command()
def families(
    rows: Annotated[int, option("How many women; each has a family of about 12.")],
    output: Annotated[Path, option("A .csv or .parquet file, or a folder for a Delta table.")],
    pedigrees: Annotated[Path, option("A file or folder of the same kind, for their relatives.")],
    seed: Seed = 1,
    overwrite: Annotated[bool, option("Replace what is at the two paths.", "--overwrite")] = False,
) -> None:
    """Write a screening cohort with family trees, made by gene dropping, for which Tyrer-Cuzick is right."""
    from riskspark.demo import write_families
    from riskspark.simulation.families import TRUTH

    write_families(rows, seed, output, pedigrees, overwrite)
    print(f"Wrote {rows:,} simulated women to {output}, and their families to {pedigrees}. {TRUTH}")


@simulate.command()
def exams(
    rows: Annotated[int, option("How many screening rounds.")],
    output: Annotated[Path, option("A .csv or .parquet file, or a folder for a Delta table.")],
    diagnoses: Annotated[
        Path | None, option("Where the diagnoses go. With it and --deaths, the output holds dated exams.")
    ] = None,
    deaths: Annotated[Path | None, option("Where the deaths go. It goes with --diagnoses.")] = None,
    risk: Annotated[float, typer.Option(help="About the chance of the outcome at a low-risk exam.")] = 0.0008,
    seed: Seed = 1,
    overwrite: Annotated[bool, option("Replace what is at the paths.", "--overwrite")] = False,
) -> None:
    """Write a registry of screening exams with missing values, whose risks at each exam are known."""
    from riskspark.engine.export import check_destination, export
    from riskspark.simulation.exams import TRUTH, registry_chunks

    paths = {"rounds": output}
    if diagnoses or deaths:
        if diagnoses is None or deaths is None or len({output, diagnoses, deaths}) < 3:
            raise JobError("Dated records take three different paths: --output, --diagnoses and --deaths.")
        paths = {"exams": output, "diagnoses": diagnoses, "deaths": deaths}
    for path in paths.values():
        check_destination(path, overwrite)
    for part, path in paths.items():
        export(map(attrgetter(part), registry_chunks(rows, seed, risk)), path, overwrite)
    print(f"Wrote {rows:,} simulated rounds to {', '.join(map(str, paths.values()))}. {TRUTH}")
