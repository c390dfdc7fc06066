"""A stream of tables to one CSV file, Parquet file or Delta table."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.parquet as pq
from deltalake import write_deltalake

from riskspark.core.errors import JobError, SetupError
from riskspark.inputs.files import format_of


def check_destination(path: Path, overwrite: bool) -> str:
    """Returns the format, which the path's ending gives; with none, or `.delta`, it is a Delta table."""
    kind = format_of(path.name) or {"": "delta", ".delta": "delta"}.get(path.suffix)
    if kind not in ("csv", "parquet", "delta") or (kind == "csv" and ".csv" not in path.name.lower()):
        raise JobError(f"End {path} in .csv, .csv.gz or .parquet, or give it no ending for a Delta table.")
    if path.exists() and not overwrite:
        raise JobError(f"{path} exists: choose another path, or add --overwrite.")
    return kind


def export(chunks: Iterator[pa.Table], path: Path, overwrite: bool) -> None:
    kind, first = check_destination(path, overwrite), next(chunks)
    batches = (batch for chunk in chain([first], chunks) for batch in chunk.to_batches())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if kind == "delta":
            reader = pa.RecordBatchReader.from_batches(first.schema, batches)
            write_deltalake(path, reader, mode="overwrite", schema_mode="overwrite")
            return
        unfinished = path.with_name(f".unfinished-{path.name}")
        writer = pq.ParquetWriter if kind == "parquet" else pacsv.CSVWriter
        with pa.output_stream(unfinished) as file, writer(file, first.schema) as writing:
            for batch in batches:
                writing.write(batch)
        unfinished.replace(path)
    except OSError as error:
        raise SetupError(f"Cannot write {path}: {error}") from error
