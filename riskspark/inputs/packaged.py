"""Workbooks, and the files of SAS, Stata and SPSS. They do not split, so the driver reads each whole."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from riskspark.core.errors import InputError
from riskspark.inputs.header import Header
from riskspark.inputs.settings import Reading
from riskspark.inputs.statistical.table import StatisticalTable
from riskspark.inputs.workbooks.table import WorkbookTable

_GIGABYTE = 1 << 30
MOST_GIGABYTES = 2
"""The size of the largest such file that the driver reads."""


@dataclass(frozen=True)
class Packaged:
    """A table that the driver holds, or can read, whole."""

    header: Header
    columns: Callable[[list[int]], list[pa.Array]]
    """Returns the columns at these positions."""


def read_packaged(path: Path, kind: str, options: Reading) -> Packaged:
    """Open a file whose format, `kind`, is "excel", "sas", "stata" or "spss"."""
    gigabytes = path.stat().st_size / _GIGABYTE
    if gigabytes > MOST_GIGABYTES:
        raise InputError(
            f"{path} has {gigabytes:.1f} GB, and the driver reads at most {MOST_GIGABYTES}: "
            "export it as CSV or Parquet."
        )
    table = WorkbookTable(path, options) if kind == "excel" else StatisticalTable(path, kind, options)
    return Packaged(table.header, table.columns)
