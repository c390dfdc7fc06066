"""The local engine's stage: the processed batches of an input, in spools."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from riskspark.core.statistic import Statistic, merged
from riskspark.engine.base import Frame, ProcessedBatch, S, Stage, with_run_id
from riskspark.engine.spool import Spool


class LocalStage(Stage):
    """One spool holds the batches that later passes see, and one more each per-person table."""

    def __init__(self, schemas: Mapping[str, pa.Schema]) -> None:
        self.schemas = schemas
        self.tables: dict[str, Spool[pa.Table]] = defaultdict(Spool)
        self._batches: Spool[Any] = Spool()

    def keep(self, processed: ProcessedBatch) -> ProcessedBatch:
        """Add a processed batch to the stage, and return it."""
        if processed.batch is not None:
            self._batches.append(processed.batch)
        for name, rows in processed.tables.items():
            self.tables[name].append(rows)
        return processed

    def aggregate(self, statistic: Statistic[Any, S, Any]) -> S:
        """Summarise the batches one after another, and merge the summaries."""
        self.passes += 1
        summary = merged(statistic, map(statistic.summarise, self._batches))
        assert summary is not None
        return summary

    def frame(self, table: str, run_id: str) -> Frame:
        """Return a whole per-person table in pandas."""
        return with_run_id(pa.concat_tables(self.tables[table]), run_id).to_pandas()

    def head(self, table: str, rows: int) -> pa.Table:
        """Return the first rows of a per-person table."""
        return pa.concat_tables(part.slice(0, rows) for part in self.tables[table]).slice(0, rows)

    def absorb(self, other: "LocalStage") -> None:
        """Copy the other stage's per-person tables to the end of these, and release it."""
        for name, spool in other.tables.items():
            for rows in spool:
                self.tables[name].append(rows)
        other.release()

    def release(self) -> None:
        """Close every spool."""
        self._batches.close()
        for spool in self.tables.values():
            spool.close()
