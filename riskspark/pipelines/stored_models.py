"""Saved models in an output: its table `saved_models`, and a file for each where the output is a folder."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import quote

from riskspark.core.errors import InputError, listing, suggest
from riskspark.core.locations import output_location
from riskspark.core.result_rows import Row
from riskspark.core.settings import Location, Settings
from riskspark.engine import open_engine
from riskspark.engine.base import Engine, Store
from riskspark.models.fitted.saved import Saved
from riskspark.output.runs import KEPT, complete_runs, on_disk

_LONGEST_FILE_STEM = 250
"""With its ending, a file's name may have 255 bytes."""


class ModelInOutput(Settings):
    """A saved model that is read from the tables of a fit job."""

    output: Location
    """The output of the job that fitted it."""
    model: str
    """Its name in that job."""
    run_id: str | None = None
    """The run that fitted it. By default it is the latest complete run that has a model of this name."""
    base: Any = None
    """The model that it was recalibrated or updated from, if that was a Python object."""


def with_stored_definition(entry: Any, folder: Path, engine: Callable[[], Engine]) -> Any:
    """Return an entry of `models`, with the model's definition in place of any `output` that it names."""
    if not isinstance(entry, Mapping):
        return entry
    if entry.get("type") != "saved":
        builds_on_a_model = "model" in entry
        return (
            {**entry, "model": with_stored_definition(entry["model"], folder, engine)}
            if builds_on_a_model
            else entry
        )
    if "output" not in entry:
        return entry

    keys = dict(entry)
    naming_keys = {key: keys.pop(key) for key in ("type", "name") if key in keys}
    wanted = ModelInOutput.parse(keys, "models.saved")
    location = output_location(wanted.output, folder)
    reading_engine = open_engine("local") if on_disk(location) else engine()
    return naming_keys | {
        "definition": _definition(reading_engine.store(location), wanted),
        "base": wanted.base,
    }


def _definition(store: Store, wanted: ModelInOutput) -> Any:
    other_names = []
    for row in _saved_models(store, wanted.run_id):
        if row["model"] == wanted.model:
            return json.loads(row["definition"])
        other_names.append(row["model"])
    runs = f"the run {wanted.run_id}" if wanted.run_id else "any complete run"
    message = f"{store.location} has no saved model {wanted.model!r} from {runs}."
    if other_names:
        message += f"{suggest(wanted.model, other_names)} It has {listing(dict.fromkeys(other_names))}."
    raise InputError(message)


def _saved_models(store: Store, run_id: str | None) -> Iterator[Row]:
    """Yield the saved models of one complete run, or of all, with the latest run first."""
    runs = complete_runs(store)
    if not runs or store.columns("saved_models") is None:
        return
    for run in reversed(runs):
        if run_id in (None, run["run_id"].removesuffix(KEPT)):
            for batch in store.batches("saved_models", run["run_id"]):
                yield from batch.to_pylist()


def write_models(models: Sequence[Saved], folder: Path) -> None:
    """Save each model as a JSON file in a folder."""
    for model in models:
        model.save(folder / f"{_file_stem(model.name)}.json")


def _file_stem(model_name: str) -> str:
    """Return a name that any file system takes. A long one is cut, and a hash keeps it apart from others."""
    escaped = quote(model_name, safe=" @")
    if len(escaped) <= _LONGEST_FILE_STEM:
        return escaped
    digest = sha256(model_name.encode()).hexdigest()[:12]
    return f"{escaped[: _LONGEST_FILE_STEM // 2]}-{digest}"
