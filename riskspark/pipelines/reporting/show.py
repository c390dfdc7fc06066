"""Printing a stored table, for `riskspark show`."""

from collections.abc import Iterable, Iterator
from typing import TextIO

import pyarrow as pa

from riskspark.engine import open_store
from riskspark.output.runs import find_run
from riskspark.pipelines.kinds import tables_by_kind
from riskspark.report.text import table_lines, write_csv


def show_table(
    output: str, table: str, run_id: str | None, limit: int | None, as_csv: bool, file: TextIO
) -> None:
    """Print up to `limit` of a run's rows of a table, as text or as CSV. Only CSV can have no limit.

    The run is by default the latest that has the table. For `runs` it is every run, newest first.
    """
    store = open_store(output, None)
    chosen_run = find_run(store, table, run_id, tables_by_kind())
    batches: Iterable[pa.Table]
    if table == "runs":
        runs = pa.concat_tables(store.batches(table, run_id))
        batches = [runs.sort_by([("finished_at", "descending")])]
    else:
        batches = store.batches(table, chosen_run)

    if as_csv:
        write_csv(_first_rows(batches, limit), store.columns(table) or [], file)
        return

    assert limit is not None
    # One row past the limit tells whether there are more.
    first_batches = [batch for batch in _first_rows(batches, limit + 1) if len(batch)]
    if not first_batches:
        print(f"Run {chosen_run} has no rows in {table}.", file=file)
        return
    rows = pa.concat_tables(first_batches)
    lines = table_lines(rows.slice(0, limit))
    if len(rows) > limit:
        lines.append(f"These are the first {limit:,} rows; --limit or --csv gives more.")
    print("\n".join(lines), file=file)


def _first_rows(batches: Iterable[pa.Table], limit: int | None) -> Iterator[pa.Table]:
    """Yield batches that hold the first `limit` rows, and read no further."""
    if limit is None:
        yield from batches
        return
    remaining = limit
    for batch in batches:
        yield batch.slice(0, remaining)
        remaining -= len(batch)
        if remaining <= 0:
            return
