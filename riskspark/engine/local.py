"""The local engine: a loop over Arrow batches in this process. It needs no Java."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskspark.core.arrays import Ints
from riskspark.core.errors import InputError, SetupError
from riskspark.core.statistic import Statistic, merged
from riskspark.engine.base import (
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
    by_relatives,
    rebatched,
    repeats,
    whole_keys,
    with_run_id,
)
from riskspark.engine.local_reading import LocalSource, open_source
from riskspark.engine.local_store import LocalStore
from riskspark.engine.spool import Spool
from riskspark.inputs import values
from riskspark.inputs.settings import Input


class LocalStage(Stage):
    def __init__(self) -> None:
        self._batches = Spool()
        self.tables: dict[str, Spool] = {}

    def keep(self, piece: ProcessedBatch) -> ProcessedBatch:
        if piece.batch is not None:
            self._batches.append(piece.batch)
        for name, rows in piece.tables.items():
            if name not in self.tables:
                self.tables[name] = Spool()
            self.tables[name].append(rows)
        return piece

    def aggregate(self, statistic: Statistic[Any, S, Any]) -> S:
        self.passes += 1
        total = merged(statistic, map(statistic.summarise, self._batches))
        assert total is not None
        return total

    def frame(self, table: str, run_id: str) -> Frame:
        return with_run_id(pa.concat_tables(self.tables[table]), run_id).to_pandas()

    def head(self, table: str, rows: int) -> pa.Table:
        return pa.concat_tables(part.slice(0, rows) for part in self.tables[table]).slice(0, rows)

    def absorb(self, other: "LocalStage") -> None:
        for name, spool in other.tables.items():
            for rows in spool:
                self.tables[name].append(rows)
        other.release()

    def release(self) -> None:
        for spool in (self._batches, *self.tables.values()):
            spool.close()


class LocalTable(Table):
    def __init__(self, source: LocalSource) -> None:
        self._source = source
        self.name, self.header, self.identity = source.name, source.header, source.identity

    def scan(
        self,
        columns: list[int],
        key: int,
        work: Work,
        statistic: Statistic[ProcessedBatch, S, Any],
        related: Sequence[Related],
        grouped: bool = False,
    ) -> tuple[Stage, S | None]:
        batches = self._by_key(columns, key) if grouped else self._rows(columns, key, self._repeated(key))
        stage, joiners = LocalStage(), [_Joiner(each, columns, grouped) for each in related]
        for joiner in joiners:
            batches = chain.from_iterable(map(joiner.joined, batches))
        summary = merged(statistic, (statistic.summarise(stage.keep(work(rows))) for rows in batches))
        stage.unmatched = [joiner.unmatched() for joiner in joiners]
        return stage, summary

    def _repeated(self, key: int) -> pa.Array:
        """The keys that occur more than once. This holds a number for each row, and the text of a few."""

        def keys() -> Iterator[pa.Array]:
            return (batch.column(0) for part in self._source.parts for batch in part.read([key]))

        twice = pd.Index(repeats(np.concatenate([np.zeros(0, np.int64), *map(_hashes, keys())])))
        suspects = (
            [_trimmed(it).filter(twice.get_indexer(_hashes(it)) >= 0) for it in keys()] if len(twice) else []
        )
        counts = pc.value_counts(pa.chunked_array(suspects, pa.string()).cast(pa.large_string()))
        return counts.field("values").filter(pc.greater(counts.field("counts"), 1)).cast(pa.string())

    def _rows(self, columns: list[int], key: int, repeated: pa.Array) -> Iterator[InputRows]:
        for part in self._source.parts:
            origins, position = Origins([0], [part.name], [1] if part.ordered else None), 0
            for *read, ragged in rebatched(part.read(columns)):
                own = read[columns.index(key)]
                twice = pc.is_in(_trimmed(own), repeated) if len(repeated) else pa.repeat(False, len(own))
                flags = (flag.to_numpy(zero_copy_only=False) for flag in (twice, ragged))
                yield InputRows(read, next(flags), next(flags), position + np.arange(len(ragged)), origins)
                position += len(ragged)

    def _by_key(self, columns: list[int], key: int) -> Iterator[InputRows]:
        """This holds the columns in memory, to sort them."""
        parts, at = self._source.parts, columns.index(key)
        read = [list(part.read(columns)) for part in parts]
        starts = np.cumsum([0, *(sum(map(len, batches)) for batches in read)]).tolist()
        origins = Origins(
            starts[:-1], [it.name for it in parts], [1] * len(parts) if parts[0].ordered else None
        )
        if not starts[-1]:
            return
        table = pa.Table.from_batches([batch for batches in read for batch in batches])
        keys = pa.chunked_array([values.as_keys(chunk) for chunk in table.column(at).chunks])
        order = np.argsort(pc.dictionary_encode(keys).combine_chunks().indices.to_numpy(), kind="stable")
        table = table.take(order).append_column("position", pa.array(order))
        for *own, ragged, positions in whole_keys(rebatched(table.to_batches()), at):
            flags = ragged.to_numpy(zero_copy_only=False)
            yield InputRows(own, np.zeros_like(flags), flags, positions.to_numpy(), origins)


class _Joiner:
    """Holds the related table in memory, in the order of its keys."""

    def __init__(self, related: Related, columns: list[int], grouped: bool) -> None:
        assert isinstance(related.table, LocalTable)
        self._grouped = grouped
        batches = [batch for part in related.table._source.parts for batch in part.read(related.columns)]
        if not sum(map(len, batches)):
            raise InputError(f"{related.table.name} has no rows.")
        table, self._at = pa.Table.from_batches(batches), columns.index(related.own_key)
        keys = values.as_keys(table.column(related.columns.index(related.key)).combine_chunks())
        encoded = pc.dictionary_encode(keys)
        self._keys, codes = pd.Index(encoded.dictionary.to_pandas()), encoded.indices.to_numpy()
        rows = table.take(np.argsort(codes, kind="stable")).combine_chunks().to_batches()[0].to_struct_array()
        self._counts = np.bincount(codes)
        self._lists = pa.ListArray.from_arrays(np.append(0, np.cumsum(self._counts)).astype(np.int32), rows)
        self._used = np.zeros(len(self._counts), dtype=bool)

    def joined(self, rows: InputRows) -> Iterator[InputRows]:
        keys = values.as_keys(rows.columns[self._at]).to_numpy(zero_copy_only=False)
        at = np.where(keys == "", -1, self._keys.get_indexer(keys))
        self._used[at[at >= 0]] = True
        for some in by_relatives(np.where((at < 0) | self._grouped, 0, self._counts[at])):
            own = [column[some] for column in rows.columns]
            lists = [
                *(it[some] for it in rows.relatives),
                self._lists.take(pa.array(at[some], mask=at[some] < 0)),
            ]
            yield InputRows(
                own, rows.repeated[some], rows.ragged[some], rows.positions[some], rows.origins, lists
            )

    def unmatched(self) -> int:
        return int(self._counts[~self._used].sum())


def _trimmed(keys: pa.Array) -> pa.Array:
    return pc.utf8_trim(values.texts(keys), " ")


def _hashes(keys: pa.Array) -> Ints:
    return values.text_numbers(_trimmed(keys).fill_null(""))


class LocalEngine(Engine):
    name = "local"

    def read(self, source: Input, data: Any = None) -> Table:
        if data is not None and not isinstance(data, pd.DataFrame):
            raise InputError(
                f"The data must be a DataFrame, a path or a table name, not {type(data).__name__}."
            )
        if source.table:
            raise SetupError(f"The catalog table {source.table} needs the Spark engine; or give a file's path.")
        return LocalTable(open_source(source, data))

    def store(self, location: str) -> Store:
        return LocalStore(location)

    def versions(self) -> dict[str, str]:
        return {"deltalake": version("deltalake")}
