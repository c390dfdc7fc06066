"""Print a stored table."""

from collections.abc import Iterable, Iterator
from typing import TextIO

import pyarrow as pa

from riskspark.engine import open_store
from riskspark.output.runs import find_run
from riskspark.report.text import table_lines, write_csv


def show_table(
    output: str, table: str, run_id: str | None, limit: int | None, as_csv: bool, file: TextIO
) -> None:
    store = open_store(output, None)
    chosen = find_run(store, table, run_id)
    batches: Iterable[pa.Table] = store.batches(table, run_id if table == "runs" else chosen)
    if table == "runs":
        batches = [pa.concat_tables(batches).sort_by([("finished_at", "descending")])]
    if as_csv:
        write_csv(_first(batches, limit), store.columns(table) or [], file)
        return
    assert limit is not None
    parts = [part for part in _first(batches, limit + 1) if len(part)]
    if not parts:
        print(f"Run {chosen} has no rows in {table}.", file=file)
        return
    rows = pa.concat_tables(parts)
    more = [f"These are the first {limit:,} rows; --limit or --csv gives more."] * (len(rows) > limit)
    print("\n".join(table_lines(rows.slice(0, limit)) + more), file=file)


def _first(batches: Iterable[pa.Table], rows: int | None) -> Iterator[pa.Table]:
    for batch in batches:
        yield batch.slice(0, rows)
        if rows is not None and (rows := rows - len(batch)) <= 0:
            return
