"""A job with `landmarks`: the whole job at each of them, in one run."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

from riskspark.core.errors import InputError, JobError
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.row_counts import RowCounts
from riskspark.engine.base import Stage
from riskspark.models.catalogue import build_model, parse_model_entry
from riskspark.pipelines.run import Request, Run, progress
from riskspark.pipelines.stored_models import resolved


def _fitted_at(entry: Any, request: Request) -> str | None:
    kind, _, keys = parse_model_entry(entry)
    if kind in ("recalibrated", "updated") and "model" in keys:
        return _fitted_at(keys["model"], request)
    if kind not in ("saved", ""):
        return None
    model = build_model(entry, request.folder)
    landmark = getattr(model, "provenance", {}).get("landmark")
    if landmark not in (None, *map(str, request.job.landmarks)):
        raise JobError(
            f"The model {model.name} was fitted at the landmark {landmark}: add that to `landmarks`."
        )
    return landmark


@contextmanager
def _at(landmark: str) -> Iterator[None]:
    progress.info("At the landmark %s", landmark)
    try:
        yield
    except InputError as error:
        raise InputError(f"At the landmark {landmark}: {error}") from None


class LandmarkRun:
    """To the rest of a job it looks like a `Run`."""

    def __init__(self, request: Request, kind: Callable[[Request], Run]) -> None:
        job = request.job
        entries = [resolved(entry, request.folder, request.open_engine) for entry in job.models]
        places, self._runs = [_fitted_at(entry, request) for entry in entries], {}
        for landmark in job.landmarks:
            models = [entry for entry, at in zip(entries, places, strict=True) if at in (None, str(landmark))]
            if not models:
                raise JobError(f"No model was fitted at the landmark {landmark}: remove it from `landmarks`.")
            own = job.model_copy(update={"models": models, "landmarks": [landmark]})
            self._runs[str(landmark)] = kind(replace(request, job=own))
        self._first = next(iter(self._runs.values()))
        self.output, self.engine = self._first.output, self._first.engine
        self.notes: list[str] = []
        self.saved: list[Any] = []
        self.stage: Stage | None = None

    @property
    def row_counts(self) -> RowCounts:
        return sum((run.row_counts for run in self._runs.values()), RowCounts())

    def _gather(self, run: Run) -> None:
        assert run.stage is not None
        if self.stage is None:
            self.stage = run.stage
        else:
            self.stage.absorb(run.stage)

    def check(self) -> None:
        for landmark, run in self._runs.items():
            with _at(landmark):
                run.check()
            self._gather(run)

    def problem(self) -> str | None:
        each = ((landmark, run.problem()) for landmark, run in self._runs.items())
        return next((f"At the landmark {landmark}: {problem}" for landmark, problem in each if problem), None)

    def findings(self, run_id: str) -> ResultRows:
        found = ResultRows()
        for landmark, run in self._runs.items():
            with _at(landmark):
                own = run.findings(run_id)
            self._gather(run)
            own.rows.pop("saved_models", None)
            run.notes, own.notes = run.notes + own.notes, []
            found.include(own, landmark=landmark)
            for model in map(copy, run.saved):
                model.name, model.provenance = (
                    f"{model.name}@{landmark}",
                    {**model.provenance, "landmark": landmark},
                )
                found.add("saved_models", model=model.name, definition=model.to_json())
                self.saved.append(model)
        return found

    def all_notes(self) -> list[str]:
        each = {landmark: run.all_notes() for landmark, run in self._runs.items()}
        notes = (
            note if all(note in other for other in each.values()) else f"At the landmark {landmark}: {note}"
            for landmark, own in each.items()
            for note in own
        )
        counted = "Each person counts as a row at each landmark, and horizons run from there."
        return [counted, *self.notes, *dict.fromkeys(notes)]

    def record(self, notes: list[str]) -> Row:
        records = {landmark: run.record(notes) for landmark, run in self._runs.items()}
        each = {landmark: json.loads(it["settings"]) for landmark, it in records.items()}
        models = [model | {"landmark": landmark} for landmark, it in each.items() for model in it["models"]]
        settings = next(iter(each.values())) | {"landmarks": list(each), "models": models}
        settings["rows_at_landmarks"] = {landmark: it["rows_scored"] for landmark, it in records.items()}
        counts = {
            name: sum(it[name] for it in records.values())
            for name in ("rows_in", "rows_scored", "rows_rejected", "passes")
        }
        return self._first.record(notes) | counts | {"settings": json.dumps(settings)}

    def release(self) -> None:
        for run in self._runs.values():
            run.release()
