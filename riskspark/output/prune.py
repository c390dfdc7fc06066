"""Removing old and abandoned runs from an output."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.result_rows import Row
from riskspark.engine.base import Store
from riskspark.output.runs import (
    KEPT,
    JobIdentity,
    complete_runs,
    is_spare_copy,
    job_identity,
    our_tables,
    remove_files,
    remove_runs,
)
from riskspark.output.tables import SCHEMAS


@dataclass(frozen=True)
class Pruned:
    """The ids of the runs that pruning removed and kept. Printing it gives a summary."""

    old: list[str]
    """The complete runs that were removed, latest first."""
    abandoned: list[str]
    """The runs that were removed because they never finished."""
    kept: list[str]
    """The complete runs that are left, latest first."""
    dry_run: bool
    """Whether this only says what would go, and nothing was removed."""

    def __repr__(self) -> str:
        verb = "Would remove" if self.dry_run else "Removed"
        lines = []
        for kind, run_ids in (("old", self.old), ("abandoned", self.abandoned)):
            if run_ids:
                lines.append(f"{verb} {len(run_ids):,} {kind} runs: {listing(run_ids)}.")
        if not lines:
            lines.append("Nothing to remove.")
        lines.append(f"{len(self.kept):,} complete runs are left.")
        return "\n".join(lines)


def prune_output(store: Store, keep: int, abandoned_after_hours: float, dry_run: bool) -> Pruned:
    """Remove all but the latest `keep` complete runs of each job, and the runs that never finished.

    A run without a row in `runs` may still be writing, so it is abandoned only once it has been quiet for
    `abandoned_after_hours`.
    """
    if keep < 1 or abandoned_after_hours < 0:
        raise JobError("keep must be 1 or more, and the hours 0 or more.")
    tables = our_tables(store)
    if not tables:
        raise InputError(f"{store.location} holds none of our tables ({listing(SCHEMAS)}).")

    # `runs` is read second, so that a run that finishes meanwhile is seen to be complete.
    last_written = _last_written(store, tables)
    runs = complete_runs(store)
    latest_first = [run["run_id"] for run in reversed(runs)]
    kept = _latest_of_each_job(runs, keep)
    old = [run_id for run_id in latest_first if run_id not in kept]
    quiet_since = datetime.now(UTC) - timedelta(hours=abandoned_after_hours)
    unfinished = last_written.keys() - set(latest_first)
    abandoned = sorted(run_id for run_id in unfinished if last_written[run_id] <= quiet_since)

    if not dry_run:
        _remove(store, tables, [*old, *abandoned], kept)
    return Pruned(old, abandoned, kept, dry_run)


def _last_written(store: Store, tables: Sequence[str]) -> dict[str, datetime]:
    """Return the time at which each run last wrote to any of the tables."""
    times: dict[str, datetime] = {}
    for table in tables:
        for run_id, time in store.last_written(table).items():
            times[run_id] = max(time, times.get(run_id, time))
    return times


def _latest_of_each_job(runs: Sequence[Row], keep: int) -> list[str]:
    """Return the ids of each job's latest `keep` runs, latest first. `runs` has the oldest first."""
    complete_ids = {run["run_id"] for run in runs}
    kept_of_job: Counter[JobIdentity] = Counter()
    kept = []
    for run in reversed(runs):
        job = job_identity(run)
        if kept_of_job[job] < keep and not is_spare_copy(run["run_id"], complete_ids):
            kept_of_job[job] += 1
            kept.append(run["run_id"])
    return kept


def _remove(store: Store, tables: Sequence[str], run_ids: Sequence[str], kept: Collection[str]) -> None:
    remove_runs(store, tables, run_ids)
    for run_id in run_ids:
        if run_id + KEPT not in kept:  # Otherwise the files are those of the copy that stands in for the run.
            remove_files(store.location, run_id)
    for table in tables:
        store.vacuum(table)
