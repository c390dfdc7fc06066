"""The local engine: a loop over Arrow batches in this process. It needs no Java."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.errors import InputError, SetupError
from riskspark.core.limits import Limits
from riskspark.core.statistic import Statistic, merged
from riskspark.engine.base import (
    FIRST_ROWS,
    Engine,
    Frame,
    InputRows,
    Origins,
    ProcessedBatch,
    Related,
    S,
    Stage,
    Store,
    Table,
    Work,
)
from riskspark.engine.batching import (
    as_numpy,
    count_rows,
    rebatched,
    repeated_numbers,
    slices_by_relatives,
    with_whole_keys,
)
from riskspark.engine.local_reading import LocalSource, open_source
from riskspark.engine.local_stage import LocalStage
from riskspark.engine.local_store import LocalStore
from riskspark.inputs import values
from riskspark.inputs.joins import JoinCounts, count_join
from riskspark.inputs.settings import Input


class LocalEngine(Engine):
    """Reads with Arrow, and writes with deltalake."""

    name = "local"

    def __init__(self, limits: Limits) -> None:
        self.limits = limits

    def read(self, source: Input, data: Frame = None) -> Table:
        """Open a pandas DataFrame, a file or folder, or a Delta table at a URI."""
        if data is not None and not isinstance(data, pd.DataFrame):
            raise InputError(
                f"The data must be a DataFrame, a path or a table name, not {type(data).__name__}."
            )
        if source.table:
            raise SetupError(f"The catalog table {source.table} needs the Spark engine; or give a file's path.")
        return LocalTable(open_source(source, data, self.limits.batch_rows), self.limits)

    def store(self, location: str) -> Store:
        """Open the output in a folder or at a URI."""
        return LocalStore(location)

    def versions(self) -> dict[str, str]:
        """Return the version of deltalake."""
        return {"deltalake": version("deltalake")}


class LocalTable(Table):
    """An input that this process reads."""

    def __init__(self, source: LocalSource, limits: Limits) -> None:
        self.source = source
        self.name = source.name
        self.header = source.header
        self.header.first_rows = cache(self.first_rows)
        self.identity = source.identity
        self._limits = limits

    def first_rows(self, columns: tuple[int, ...]) -> list[pa.Array]:
        """Return the start of some columns. See `Table.first_rows`."""
        for part in self.source.parts:
            for *arrays, _ in rebatched(part.read(list(columns)), FIRST_ROWS):
                return arrays
        return [pa.nulls(0) for _ in columns]

    def scan(
        self,
        columns: list[int],
        key: int,
        work: Work,
        statistic: Statistic[ProcessedBatch, S, Any],
        related: Sequence[Related],
        grouped: bool,
        schemas: Mapping[str, pa.Schema],
    ) -> tuple[Stage, S | None]:
        """Make the first pass, one batch at a time. See `Table.scan`."""
        if grouped:
            batches = self._rows_grouped_by_key(columns, key)
        else:
            batches = self._rows_in_order(columns, key, self._repeated_keys(key))
        joiners = [_Joiner(table, columns, grouped, self._limits.batch_relatives) for table in related]
        for joiner in joiners:
            batches = chain.from_iterable(map(joiner.join, batches))

        stage = LocalStage(schemas)
        summaries = (statistic.summarise(stage.keep(work(rows))) for rows in batches)
        summary = merged(statistic, summaries)
        stage.joins = [joiner.counts() for joiner in joiners]
        return stage, summary

    def _repeated_keys(self, key: int) -> pa.Array:
        """Return the keys that occur more than once.

        To spare memory, a first reading holds only a hash of each key. If any hash repeats, a second reading
        compares the text of the few keys that have such a hash.
        """
        hashes = (values.key_numbers(batch.column(0)) for batch in self.source.read([key]))
        repeated_hashes = pd.Index(repeated_numbers(np.concatenate([np.zeros(0, np.int64), *hashes])))
        suspects = []
        if len(repeated_hashes):
            for batch in self.source.read([key]):
                keys = batch.column(0)
                is_suspect = repeated_hashes.get_indexer(values.key_numbers(keys)) >= 0
                suspects.append(values.as_keys(keys).filter(is_suspect))
        tally = pc.value_counts(pa.chunked_array(suspects, pa.string()).cast(pa.large_string()))
        is_repeated = pc.greater(tally.field("counts"), 1)
        return tally.field("values").filter(is_repeated).cast(pa.string())

    def _rows_in_order(self, columns: list[int], key: int, repeated_keys: pa.Array) -> Iterator[InputRows]:
        """Stream the rows of each file in turn."""
        for part in self.source.parts:
            origins = Origins([0], [part.name], [1] if part.ordered else None)
            position = 0
            for *arrays, ragged in rebatched(part.read(columns), self._limits.batch_rows):
                if len(repeated_keys):
                    repeated = as_numpy(pc.is_in(values.as_keys(arrays[columns.index(key)]), repeated_keys))
                else:
                    repeated = np.zeros(len(ragged), dtype=bool)
                positions = position + np.arange(len(ragged))
                yield InputRows(arrays, repeated, as_numpy(ragged), positions, origins)
                position += len(ragged)

    def _rows_grouped_by_key(self, columns: list[int], key: int) -> Iterator[InputRows]:
        """Yield batches that each have all the rows of their keys. Sorting holds the columns in memory."""
        parts = self.source.parts
        batches_by_part = [list(part.read(columns)) for part in parts]
        *starts, total_rows = np.cumsum([0, *map(count_rows, batches_by_part)]).tolist()
        if not total_rows:
            return
        first_rows = [1] * len(parts) if parts[0].ordered else None
        origins = Origins(starts, [part.name for part in parts], first_rows)

        table = pa.Table.from_batches(list(chain.from_iterable(batches_by_part)))
        key_column = columns.index(key)
        keys = pa.chunked_array([values.as_keys(chunk) for chunk in table.column(key_column).chunks])
        key_codes = pc.dictionary_encode(keys).combine_chunks().indices.to_numpy()
        order = np.argsort(key_codes, kind="stable")
        table = table.take(order).append_column("position", pa.array(order))

        batches = rebatched(table.to_batches(), self._limits.batch_rows)
        for *arrays, ragged, positions in with_whole_keys(batches, key_column):
            repeated = np.zeros(len(ragged), dtype=bool)
            yield InputRows(arrays, repeated, as_numpy(ragged), positions.to_numpy(), origins)


class _Joiner:
    """Gives each row its list of related rows. It holds the related table in memory, as a list for each key."""

    def __init__(
        self, related: Related, scanned_columns: list[int], grouped: bool, batch_relatives: int
    ) -> None:
        assert isinstance(related.table, LocalTable)
        batches = list(related.table.source.read(related.columns))
        if not count_rows(batches):
            raise InputError(f"{related.table.name} has no rows.")
        table = pa.Table.from_batches(batches)

        key_column = table.column(related.columns.index(related.key)).combine_chunks()
        encoded_keys = pc.dictionary_encode(values.as_keys(key_column))
        key_codes = encoded_keys.indices.to_numpy()
        in_key_order = table.take(np.argsort(key_codes, kind="stable")).combine_chunks()
        related_rows = in_key_order.to_batches()[0].to_struct_array()

        # These have one entry for each distinct key.
        self._key_texts = encoded_keys.dictionary
        self._keys = pd.Index(encoded_keys.dictionary.to_pandas())
        self._list_lengths = np.bincount(key_codes)
        list_offsets = np.append(0, np.cumsum(self._list_lengths)).astype(np.int32)
        self._lists = pa.ListArray.from_arrays(list_offsets, related_rows)
        self._matched = np.zeros(len(self._list_lengths), dtype=bool)

        self._bare_keys: list[pa.Array] = []
        self._named = related.named
        self._scanned_key_column = scanned_columns.index(related.own_key)
        self._grouped = grouped
        self._batch_relatives = batch_relatives

    def join(self, rows: InputRows) -> Iterator[InputRows]:
        """Yield the rows with their lists, in smaller batches where the lists are long."""
        keys = values.as_keys(rows.columns[self._scanned_key_column])
        is_blank = as_numpy(pc.equal(keys, ""))
        list_of_row = np.where(is_blank, -1, self._keys.get_indexer(as_numpy(keys)))
        has_no_list = list_of_row < 0
        self._bare_keys.append(keys.filter(has_no_list & ~is_blank))
        self._matched[list_of_row[~has_no_list]] = True

        if self._grouped:  # A cut might part the rows of one key.
            cuts = [slice(0, len(keys))]
        else:
            relatives_of_row = np.where(has_no_list, 0, self._list_lengths[list_of_row])
            cuts = slices_by_relatives(relatives_of_row, self._batch_relatives)
        for cut in cuts:
            part = rows[cut]
            lists = self._lists.take(pa.array(list_of_row[cut], mask=has_no_list[cut]))
            yield replace(part, relatives=[*part.relatives, lists])

    def counts(self) -> JoinCounts:
        """Return what the join has left out, once every row has been joined."""
        is_orphan = ~self._matched & as_numpy(pc.not_equal(self._key_texts, ""))
        return count_join(
            self._named,
            unmatched_rows=int(self._list_lengths[~self._matched].sum()),
            shared=self._key_texts.filter(self._matched),
            bare=pc.unique(pa.chunked_array(self._bare_keys, pa.string())),
            orphans=self._key_texts.filter(is_orphan),
        )
