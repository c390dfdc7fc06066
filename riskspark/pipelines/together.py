"""Running the steps of several jobs over one input, so that each pass serves all of them.

The jobs must read the same columns. Each has its own reader, and each batch of the input goes through all of
the readers. The stage then holds a list for each batch, with one part for each job.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, TypeVar

import pyarrow as pa

from riskspark.core.notes import Note
from riskspark.core.statistic import Statistic, merged
from riskspark.engine.base import InputRows, ProcessedBatch, Related, Table
from riskspark.pipelines.passes import Pass, PassResult, RowReader, Steps

R = TypeVar("R")
Summaries = dict[int, Any]
"""Each job's summary, by the job's position. It is None while the job has seen no accepted row."""


class _SeveralReaders:
    """A reader that gives each batch to the reader of every job."""

    notes = ()

    def __init__(self, readers: Sequence[RowReader]) -> None:
        first = readers[0]
        assert all(reader.columns == first.columns for reader in readers)
        self._readers = readers
        self.columns = first.columns
        self.key = first.key
        self.grouped = first.grouped
        self.writes_scores = first.writes_scores

    def related(self, tables: Mapping[str, Table]) -> list[Related]:
        return self._readers[0].related(tables)

    def unmatched_notes(self, counts: Sequence[int]) -> Sequence[Note]:
        return ()

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        parts = [reader(rows) for reader in self._readers]
        tables = {name: pa.concat_tables(part.tables[name] for part in parts) for name in parts[0].tables}
        batches = [part.batch for part in parts]
        nothing_to_keep = all(batch is None for batch in batches)
        return ProcessedBatch(tables, None if nothing_to_keep else batches, None, passing=parts)


@dataclass(frozen=True)
class _ForEachJob(Statistic[Any, Summaries, None]):
    """Gives each job's statistic that job's part of a batch."""

    statistics: Mapping[int, Statistic[Any, Any, Any]]
    parts_of: Callable[[Any], Sequence[Any]]

    def summarise(self, batch: Any) -> Summaries:
        parts = self.parts_of(batch)
        return {
            job: None if parts[job] is None else statistic.summarise(parts[job])
            for job, statistic in self.statistics.items()
        }

    def merge(self, left: Summaries, right: Summaries) -> Summaries:
        summaries = {}
        for job, statistic in self.statistics.items():
            if left[job] is None or right[job] is None:
                summaries[job] = right[job] if left[job] is None else left[job]
            else:
                summaries[job] = statistic.merge(left[job], right[job])
        return summaries

    def settle(self, summary: Summaries) -> Summaries:
        return {job: merged(statistic, [summary[job]]) for job, statistic in self.statistics.items()}

    def finish(self, summary: Summaries) -> None:
        """Do nothing: each job finishes its own statistic."""


def sharing_passes(jobs: Sequence[Steps[R]]) -> Steps[list[R]]:
    """Run the steps of several jobs with shared passes, and return their results in order.

    Reading the input anew replaces the stage. So a job that asks for that waits until no other job has a pass
    left to make over the old stage. A job that has ended is read again as it was last, which keeps its rows.
    """
    results: dict[int, R] = {}
    waiting: dict[int, Pass] = {}
    readers: dict[int, RowReader] = {}

    def advance(job: int, reply: PassResult | None) -> None:
        try:
            waiting[job] = next(jobs[job]) if reply is None else jobs[job].send(reply)
        except StopIteration as finished:
            waiting.pop(job, None)
            results[job] = finished.value

    for job in range(len(jobs)):
        advance(job, None)
    while waiting:
        over_stage = {job: request for job, request in waiting.items() if request.reader is None}
        served = over_stage or dict(waiting)
        statistics = {job: request.statistic for job, request in served.items()}
        activity = next(iter(served.values())).activity
        if over_stage:
            result = yield Pass(_ForEachJob(statistics, list), activity)
        else:
            readers |= {job: request.reader for job, request in served.items() if request.reader is not None}
            reader = _SeveralReaders([readers[job] for job in range(len(jobs))])
            result = yield Pass(_ForEachJob(statistics, attrgetter("passing")), activity, reader)
        for job in served:
            advance(job, PassResult(result.summary[job], result.joins))
    return [results[job] for job in range(len(jobs))]


def keeping_earlier_tables(steps: Steps[R]) -> Steps[R]:
    """Run steps after others, so that their first reading adds to the others' rows for each person."""
    try:
        request = replace(next(steps), keeps_tables=True)
        while True:
            request = steps.send((yield request))
    except StopIteration as finished:
        return finished.value
