"""From the `models` of a job to model objects. A new model is one module and one line in `TYPES`."""

import json
from collections.abc import Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any

from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.locations import is_uri, located
from riskspark.core.settings import Location, Settings
from riskspark.inputs.dialect import decoded
from riskspark.inputs.small_tables import inline
from riskspark.models.base import AnyModel, Model, RiskModel
from riskspark.models.bcrat import Bcrat
from riskspark.models.fitted.literature import Literature
from riskspark.models.fitted.proportional import CauseSpecific, Subdistribution
from riskspark.models.fitted.recalibrated import LogisticRecalibration, Rescaled
from riskspark.models.fitted.saved import NO_HAZARD, Saved, read_document
from riskspark.models.fitted.updated import Updated
from riskspark.models.genetic.brca import BrcaMendelian
from riskspark.models.genetic.claus import Claus
from riskspark.models.precomputed import Precomputed
from riskspark.models.rates import Rates
from riskspark.models.tyrer_cuzick import TyrerCuzick

TYPES: dict[str, Any] = {
    "bcrat": Bcrat,
    "tyrer-cuzick": TyrerCuzick,
    "claus": Claus,
    "brca-mendelian": BrcaMendelian,
    "rates": Rates,
    "precomputed": Precomputed,
}
"""Each class has `Keys`, its job-file keys, and is built from those and the folder that paths start from.
A key of the type `Any` is a table."""
FITTED = ("piecewise", "cox", "fine_gray", "case_control", "relative_risks", "recalibrated", "updated")
_FORMS: dict[str, Any] = {"hazards": CauseSpecific, "subdistribution": Subdistribution}
_ON_A_BASE: dict[str, Any] = {"rescaled": Rescaled, "logistic": LogisticRecalibration, "updated": Updated}


class SavedKeys(Settings):
    path: Location | None = None
    definition: dict[str, Any] | None = None
    """The JSON itself."""
    base: Any = None
    """The instance of the user's own class that the saved model recalibrates."""


def check_names(names: Sequence[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise JobError(f"Two models are named {name!r}: give each its own name.")


def build_models(entries: Sequence[Any], folder: Path) -> list[AnyModel]:
    models = [build_model(entry, folder) for entry in entries]
    check_names([model.name for model in models])
    return models


def parse_model_entry(entry: Any) -> tuple[str, str | None, dict[str, Any]]:
    """An entry's type, its name if it gives one, and its other keys. An instance has no type."""
    if isinstance(entry, Model | RiskModel):
        return "", entry.name or type(entry).__name__, {}
    if isinstance(entry, Path) or (isinstance(entry, str) and entry.endswith(".json")):
        return "saved", None, {"path": entry}
    if not isinstance(entry, str | Mapping):
        raise JobError(
            f"models: {entry!r:.80} is not a model. Give a type ({listing(TYPES)}), keys with `type`, a saved "
            "model's file, or an instance of a subclass of riskspark.Model."
        )
    keys = {"type": entry} if isinstance(entry, str) else dict(entry)
    kind, name = str(keys.pop("type", keys.get("name", ""))), keys.pop("name", None)
    if kind not in (known := [*TYPES, "saved", *FITTED]):
        hint = suggest(kind, known) or f" Set `type` to one of {listing(known)}."
        raise JobError(f"models: there is no model of type {kind!r}.{hint}")
    return kind, str(name) if name else None, keys


def build_model(entry: Any, folder: Path) -> AnyModel:
    kind, name, keys = parse_model_entry(entry)
    where, model = f"models.{name or kind}", copy(entry)
    if kind in TYPES:
        model = TYPES[kind](TYPES[kind].Keys.parse(keys, where), folder)
    elif kind == "saved":
        model = _load(SavedKeys.parse(keys, where), folder)
        name = name or model.name
    elif kind == "relative_risks" and (given := Literature.Keys.parse(keys, where)).from_reference:
        model = Literature(given, folder).by_reference()[0]
    elif kind:
        other = ", or give it a `reference` population" * (kind == "relative_risks")
        raise JobError(
            f"{where}: a {kind} model must be fitted: run job: fit and use the file that it saves{other}."
        )
    model.name = name or kind
    if isinstance(model, Saved):
        lasting = [note for note in model.provenance.get("notes", ()) if str(note).startswith(NO_HAZARD)]
        model.notes = list(dict.fromkeys([*model.notes, *lasting]))  # type: ignore[attr-defined]
    if isinstance(model.columns, str) or isinstance(model.optional_columns, str):
        raise JobError(f"The columns of the model {model.name} must be a list of names, not one string.")
    return model


def self_contained(entry: Any, model: AnyModel, folder: Path) -> dict[str, Any]:
    """An entry for the same model that needs no other file; for the user's own class, only its name."""
    kind, _, keys = parse_model_entry(entry)
    if isinstance(model, Saved):
        return {"type": "saved", "definition": json.loads(model.to_json())}
    if not kind:
        return {"class": type(model).__qualname__}
    tables = [
        key for key in keys if TYPES[kind].Keys.model_fields[key].annotation is Any and keys[key] is not None
    ]
    plain = TYPES[kind].Keys.parse(keys).model_dump(mode="json", exclude=set(tables), exclude_unset=True)
    return {"type": kind, **plain, **{key: inline(keys[key], folder, key) for key in tables}}


def _load(keys: SavedKeys, folder: Path) -> AnyModel:
    if (keys.path is None) == (keys.definition is None) or is_uri(keys.path or ""):
        raise JobError(
            "A saved model needs the `path` of its file on the driver, or the `output` of its fit job."
        )
    source = located(keys.path, folder) if keys.path else "The model's definition"
    try:
        text = decoded(Path(source).read_bytes(), source) if keys.path else json.dumps(keys.definition)
    except OSError as error:
        raise InputError(f"Cannot read the saved model {source}: {error.strerror}.") from None
    document = read_document(text, source)
    try:
        if document["form"] in _ON_A_BASE:
            model = _ON_A_BASE[document["form"]].from_document(
                document, _base(document["model"], keys.base, folder)
            )
        elif keys.base is not None:
            raise JobError(f"{source} recalibrates no class of yours: remove `base`.")
        else:
            model = _FORMS[document["form"]].from_document(document)
        model.name, model.provenance = str(document["name"]), dict(document["provenance"])
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        why = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{source} is damaged ({why}): restore it, or fit the model again.") from None
    return model


def _base(entry: dict[str, Any], instance: Any, folder: Path) -> AnyModel:
    if "class" not in entry:
        return build_model(entry | ({} if instance is None else {"base": instance}), folder)
    if type(instance).__qualname__ != entry["class"]:
        raise JobError(
            f"This model recalibrates the Python class {entry['class']}, whose code is not saved. Give an "
            "instance "
            'of it: {"type": "saved", "path": ..., "base": instance}.'
        )
    return build_model(instance, folder)
