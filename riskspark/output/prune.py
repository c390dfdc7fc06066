"""Removing old and abandoned runs from an output."""

import json
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.result_rows import Row
from riskspark.engine.base import Store
from riskspark.output.runs import KEPT, complete_runs, our_tables, remove_files, remove_runs
from riskspark.output.tables import SCHEMAS


@dataclass(frozen=True)
class Pruned:
    old: list[str]
    abandoned: list[str]
    kept: list[str]
    dry_run: bool

    def __repr__(self) -> str:
        verb, kinds = (
            "Would remove" if self.dry_run else "Removed",
            {"old": self.old, "abandoned": self.abandoned},
        )
        lines = [f"{verb} {len(ids):,} {kind} runs: {listing(ids)}." for kind, ids in kinds.items() if ids]
        return "\n".join([*(lines or ["Nothing to remove."]), f"{len(self.kept):,} complete runs are left."])


def _job_of(run: Row) -> object:
    """A job without a name is known by its models."""
    return run["job"], run["name"] or tuple(model["name"] for model in json.loads(run["settings"])["models"])


def prune_output(store: Store, keep: int, abandoned_after_hours: float, dry_run: bool) -> Pruned:
    """A run without a row in `runs` may still be writing, so it is abandoned only once it has been quiet."""
    if keep < 1 or abandoned_after_hours < 0:
        raise JobError("keep must be 1 or more, and the hours 0 or more.")
    tables = our_tables(store)
    if not tables:
        raise InputError(f"{store.location} holds none of our tables ({listing(SCHEMAS)}).")
    written: dict[str, datetime] = {}
    for run_id, when in (item for table in tables for item in store.written(table).items()):
        written[run_id] = max(when, written.get(run_id, when))
    runs, seen, old, kept = complete_runs(store), Counter[object](), list[str](), list[str]()
    ids = {run["run_id"] for run in runs}
    for run in reversed(runs):
        spare = run["run_id"].endswith(KEPT) and run["run_id"].removesuffix(KEPT) in ids
        seen[_job_of(run)] += not spare
        (old if spare or seen[_job_of(run)] > keep else kept).append(run["run_id"])
    quiet_since = datetime.now(UTC) - timedelta(hours=abandoned_after_hours)
    abandoned = sorted(run_id for run_id, when in written.items() if run_id not in ids and when <= quiet_since)
    if not dry_run:
        remove_runs(store, tables, [*old, *abandoned])
        for run_id in (it for it in (*old, *abandoned) if it + KEPT not in kept):
            remove_files(store.location, run_id)
        for table in tables:
            store.vacuum(table)
    return Pruned(old, abandoned, kept, dry_run)
