"""Saved models in an output: its table `saved_models`, and a file for each where the output is a folder."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from riskspark.core.errors import InputError, listing, suggest
from riskspark.core.locations import output_location
from riskspark.core.settings import Location, Settings
from riskspark.engine import open_engine
from riskspark.engine.base import Engine
from riskspark.models.fitted.saved import Saved
from riskspark.output.runs import KEPT, complete_runs, on_disk


class _InOutput(Settings):
    output: Location
    model: str
    run_id: str | None = None
    base: Any = None


def resolved(entry: Any, folder: Path, engine: Callable[[], Engine]) -> Any:
    """An entry of `models`, with the definition in place of any `output` that it names."""
    if not isinstance(entry, Mapping):
        return entry
    if entry.get("type") in ("recalibrated", "updated") and "model" in entry:
        return {**entry, "model": resolved(entry["model"], folder, engine)}
    if entry.get("type") != "saved" or "output" not in entry:
        return entry
    shared = {key: entry[key] for key in ("type", "name") if key in entry}
    keys = _InOutput.parse({key: value for key, value in entry.items() if key not in shared}, "models.saved")
    location = output_location(keys.output, folder)
    store = (open_engine("local") if on_disk(location) else engine()).store(location)
    names = []
    for run in reversed(complete_runs(store)):
        if run["job"] == "fit" and keys.run_id in (None, run["run_id"].removesuffix(KEPT)):
            for row in (
                row for batch in store.batches("saved_models", run["run_id"]) for row in batch.to_pylist()
            ):
                if row["model"] == keys.model:
                    return shared | {"definition": json.loads(row["definition"]), "base": keys.base}
                names.append(row["model"])
    which = f"the run {keys.run_id}" if keys.run_id else "any complete run"
    has = f"{suggest(keys.model, names)} It has {listing(dict.fromkeys(names))}." * bool(names)
    raise InputError(f"{location} has no saved model {keys.model!r} from {which}.{has}")


def write_models(models: Sequence[Saved], folder: Path) -> None:
    for model in models:
        model.save(folder / f"{quote(model.name, safe=' @')}.json")
