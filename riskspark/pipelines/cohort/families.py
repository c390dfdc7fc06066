"""A job's cohort and its `pedigrees`: opening them, and handing each batch of women its relatives."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.locations import is_uri, located
from riskspark.engine.base import Engine, Related, Table
from riskspark.inputs.canrisk import is_canrisk, read_canrisk
from riskspark.inputs.column_map import ColumnMap, unpacked
from riskspark.inputs.files import check_options
from riskspark.inputs.header import Header
from riskspark.inputs.people import Joined
from riskspark.inputs.relatives import CANCERS, OPTIONAL, REQUIRED
from riskspark.inputs.settings import Input, TableSource
from riskspark.models.base import AnyModel
from riskspark.pipelines.job import Job


def source_from(folder: Path, source: TableSource) -> Input:
    return Input.of(source, path=source.path and located(source.path, folder))


def _holds_canrisk(source: Input) -> bool:
    return source.format == "canrisk" or bool(
        source.path and not source.format and not is_uri(source.path) and is_canrisk(source.path)
    )


def _read_canrisk(engine: Engine, source: Input, as_cohort: bool, notes: list[str]) -> list[Table]:
    assert source.path
    check_options(source, "canrisk")
    found = read_canrisk(source.path)
    notes += found.notes(as_cohort)
    if as_cohort and not found.targets:
        raise InputError(f"Nobody in {source.path} has Target 1: mark the woman to assess.")
    tables = [engine.read(Input(), frame) for frame in found.tables(as_cohort)]
    for table in tables:
        table.name, table.identity = source.path, {"format": "canrisk", "people": len(found.relatives)}
    return tables


def open_inputs(
    engine: Engine,
    job: Job,
    models: Sequence[AnyModel],
    folder: Path,
    data: Any,
    pedigrees: Any,
    notes: list[str],
) -> tuple[Table, Table | None]:
    """`data` and `pedigrees` are DataFrames to read in place of what the job names."""
    source, wanted = source_from(folder, job.input), any(model.reads_pedigrees for model in models)
    if job.pedigrees and not wanted:
        raise JobError("pedigrees: no model of this job reads them: add tyrer-cuzick, or remove the key.")
    if data is None and _holds_canrisk(source):
        if job.pedigrees:
            raise JobError("The input is CanRisk's, which holds its own pedigrees: remove the key pedigrees.")
        cohort, relatives = _read_canrisk(engine, source, True, notes)
        return cohort, relatives if wanted else None
    cohort = engine.read(source, data)
    if job.pedigrees is None:
        return cohort, None
    source = source_from(folder, job.pedigrees)
    if pedigrees is None and not (source.path or source.table):
        raise JobError("pedigrees: give their path, or their table.")
    if pedigrees is None and _holds_canrisk(source):
        return cohort, _read_canrisk(engine, source, False, notes)[1]
    return cohort, engine.read(source, pedigrees)


class Families:
    """Chooses the columns of both tables on the driver, and unpacks the joined rows on the executors."""

    def __init__(self, job: Job, cohort: ColumnMap, id_column: str, header: Header) -> None:
        mapped = job.pedigrees.columns if job.pedigrees else {}
        for name in mapped.keys() - {*REQUIRED, *OPTIONAL}:
            raise JobError(
                f"pedigrees.columns sets {name!r}, which nothing reads.{suggest(name, (*REQUIRED, *OPTIONAL))}"
            )
        self._layout = layout = ColumnMap(header, job.pedigrees or TableSource(), "pedigrees")
        used = [*REQUIRED, *filter(layout.has, OPTIONAL)]
        for name in used:
            layout.choose("a family tree", (name,))
        if not any(name.startswith(f"{CANCERS[0]}_cancer") for name in used):
            layout.choose("a family tree", ("breast_cancer_age",))
        if "family_id" in job.input.constants:
            raise JobError("family_id cannot be a constant: give the cohort that column.")
        cohort.choose("joining the pedigrees", ("family_id",))
        self._own_id = (
            cohort.choose("a family tree", ("pedigree_id",))[0] if cohort.has("pedigree_id") else id_column
        )
        self._key = cohort.position("family_id")
        spare = [name for name in header if name not in map(layout.theirs, used)]
        layout.check_unused(OPTIONAL)
        self.notes = layout.notes + [f"These columns of the pedigrees were not used: {listing(spare)}."] * bool(
            spare
        )

    def related(self, table: Table) -> Related:
        return Related(table, self._layout.positions, self._layout.position("family_id"), self._key)

    def joined(self, columns: Mapping[str, pa.Array], relatives: pa.Array) -> Joined:
        return Joined(*unpacked(self._layout, relatives), columns[self._own_id])
