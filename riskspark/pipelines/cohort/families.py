"""Handing each batch of women their relatives, from the job's `pedigrees`."""

from collections.abc import Mapping

import pyarrow as pa

from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.notes import Note
from riskspark.engine.base import Related, Table
from riskspark.inputs.column_map import ColumnMap, RelatedRows, unpacked
from riskspark.inputs.header import Header
from riskspark.inputs.people import PedigreeRows
from riskspark.inputs.relatives import OPTIONAL, REQUIRED
from riskspark.inputs.settings import TableSource
from riskspark.pipelines.cohort.needs import CohortNeeds


class Families:
    """Chooses the columns of both tables on the driver, and unpacks the joined rows on the executors."""

    def __init__(self, needs: CohortNeeds, cohort: ColumnMap, id_column: str, header: Header) -> None:
        source = needs.pedigrees or TableSource()
        known = (*REQUIRED, *OPTIONAL)
        for name in source.columns:
            if name not in known:
                raise JobError(f"pedigrees.columns sets {name!r}, which nothing reads.{suggest(name, known)}")

        self._column_map = ColumnMap(header, source, "pedigrees")
        used = [*REQUIRED, *filter(self._column_map.has, OPTIONAL)]
        for name in used:
            self._column_map.choose("a family tree", (name,))
        if not any(name.startswith("breast_cancer") for name in used):
            self._column_map.choose("a family tree", ("breast_cancer_age",))

        if "family_id" in needs.source.constants:
            raise JobError("family_id cannot be a constant: give the cohort that column.")
        cohort.choose("joining the pedigrees", ("family_id",))
        self._id_in_family = id_column
        if cohort.has("pedigree_id"):
            (self._id_in_family,) = cohort.choose("a family tree", ("pedigree_id",))
        self._family_in_cohort = cohort.key_position("family_id")

        self._column_map.check_unused(OPTIONAL)
        self.notes = list(self._column_map.notes)
        their_names = [self._column_map.theirs(name) for name in used]
        unused = [name for name in header if name not in their_names]
        if unused:
            template = "These columns of the pedigrees were not used: {columns}."
            self.notes.append(Note("pedigree_columns_unused", template, columns=listing(unused)))

    def related(self, table: Table) -> Related:
        """Return how the pedigrees join the cohort, which is by family."""
        return Related.by(table, self._column_map, "family_id", self._family_in_cohort)

    def joined(self, columns: Mapping[str, pa.Array], relatives: pa.Array) -> PedigreeRows:
        """Return a batch's relatives, from the list that the engine has given each woman."""
        rows = unpacked(self._column_map, relatives)
        # The engine joins by the ids as they are written, so also by a code that `missing` lists.
        is_named = rows.columns["family_id"].is_valid().to_numpy(zero_copy_only=False)
        names_a_family = columns["family_id"].is_valid().to_numpy(zero_copy_only=False)
        is_kept = is_named & names_a_family[rows.owner]
        if not is_kept.all():
            kept_columns = {name: column.filter(is_kept) for name, column in rows.columns.items()}
            rows = RelatedRows(kept_columns, rows.owner[is_kept], rows.ragged[is_kept])
        return PedigreeRows(*rows, columns[self._id_in_family])
