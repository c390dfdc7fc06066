"""Writing a stream of tables, such as a simulated cohort, to one CSV file, Parquet file or Delta table."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.parquet as pq
from deltalake import write_deltalake

from riskspark.core.errors import JobError, SetupError
from riskspark.core.locations import format_of


def check_destination(path: Path, overwrite: bool) -> str:
    """Check that a table may be written here, and return the format that the path's ending asks for."""
    file_format = _format_to_write(path)
    if file_format is None:
        raise JobError(f"End {path} in .csv, .csv.gz or .parquet, or give it no ending for a Delta table.")
    if path.exists() and not overwrite:
        raise JobError(f"{path} exists: choose another path, or add --overwrite.")
    return file_format


def export(chunks: Iterator[pa.Table], path: Path, overwrite: bool) -> None:
    """Write the chunks as one table, holding one chunk in memory at a time."""
    file_format = check_destination(path, overwrite)
    first = next(chunks)
    batches = chain.from_iterable(chunk.to_batches() for chunk in chain([first], chunks))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if file_format == "delta":
            reader = pa.RecordBatchReader.from_batches(first.schema, batches)
            write_deltalake(path, reader, mode="overwrite", schema_mode="overwrite")
        else:
            _write_file(path, file_format, first.schema, batches)
    except OSError as error:
        raise SetupError(f"Cannot write {path}: {error}") from error


def _format_to_write(path: Path) -> str | None:
    file_format = format_of(path.name)
    if file_format is None and path.suffix in ("", ".delta"):
        return "delta"
    if file_format == "csv":
        # Endings such as .tsv are read as CSV, but commas would be the wrong delimiter to write in them.
        return "csv" if ".csv" in path.name.lower() else None
    return file_format if file_format in ("parquet", "delta") else None


def _write_file(path: Path, file_format: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """Write under another name and then rename, so that no reader finds the file half written."""
    unfinished = path.with_name(f".unfinished-{path.name}")
    open_writer = pq.ParquetWriter if file_format == "parquet" else pacsv.CSVWriter
    with pa.output_stream(unfinished) as file, open_writer(file, schema) as writer:
        for batch in batches:
            writer.write(batch)
    unfinished.replace(path)
