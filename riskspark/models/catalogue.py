"""The types of model that a job can name, and the way from an entry of its `models` to a model.

A new published model is one new file and one line in `TYPES`:

- a module with a subclass of `Model` or `RiskModel`, and the line `of_class(...)`; or
- for a model of a known family, a JSON file that holds its entry, and the line `of_data_file(...)`.

The types that must be fitted have their own registry, in `riskspark.fitting`.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.locations import is_uri, located
from riskspark.core.notes import Note
from riskspark.core.settings import Location, Settings
from riskspark.inputs.encodings import decoded
from riskspark.inputs.small_tables import inline
from riskspark.models.base import AnyModel, Model, RiskModel
from riskspark.models.bcrat import Bcrat
from riskspark.models.fitted.age_bands import ATTRIBUTABLE_RISK_VARIES, VARIES_WITH_AGE
from riskspark.models.fitted.development import Development
from riskspark.models.fitted.entry_age import entry_age_warnings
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

SavedModel = CauseSpecific | Subdistribution | Rescaled | LogisticRecalibration | Updated

FITTED = ("piecewise", "cox", "fine_gray", "case_control", "relative_risks", "recalibrated", "updated")
"""The types that only a fit job can make, which any other job refuses with advice."""

_STANDALONE_FORMS: dict[str, type[CauseSpecific | Subdistribution]] = {
    "hazards": CauseSpecific,
    "subdistribution": Subdistribution,
}
"""The class of each `form` of saved model that stands alone."""
_FORMS_ON_A_BASE: dict[str, type[Rescaled | LogisticRecalibration | Updated]] = {
    "rescaled": Rescaled,
    "logistic": LogisticRecalibration,
    "updated": Updated,
}
"""The class of each `form` of saved model that changes another model."""


@dataclass(frozen=True)
class ModelType:
    """A type of model that needs no fit."""

    name: str
    """The `type` in a job's entry."""
    description: str
    """One sentence for the reference pages and the JSON Schema."""
    keys: type[Settings]
    """The entry's keys, other than `type` and `name`. A key whose type is `Any` is a table."""
    build: Callable[[Any, Path], AnyModel]
    """Makes the model from an instance of `keys`, and from the folder that relative paths start from."""


class NoKeys(Settings):
    """This type of model has no keys."""


class SavedKeys(Settings):
    """The keys of the model type `saved`."""

    path: Location | None = None
    """The saved model's JSON file, on the driver."""
    definition: dict[str, Any] | None = None
    """The saved model's JSON itself, in place of `path`."""
    output: Location | None = None
    """The output of the fit job that saved the model, in place of `path`."""
    model: str | None = None
    """With `output`, the name of the model there."""
    run_id: str | None = None
    """With `output`, the run that fitted the model. By default it is the latest complete run that has it."""
    base: Any = None
    """From Python, the instance of your own class that the saved model recalibrates or updates."""


def of_class(name: str, model_class: Any, description: str) -> ModelType:
    """Return the type of a class that has `Keys`, and is built as `model_class(keys, folder)`."""
    return ModelType(name, description, model_class.Keys, model_class)


def of_data_file(name: str, path: Path, description: str) -> ModelType:
    """Return the type of a published model whose JSON file holds an entry, such as one of the type `rates`."""

    def build(keys: NoKeys, folder: Path) -> AnyModel:
        return build_model(json.loads(path.read_text(encoding="utf-8")), path.parent)

    return ModelType(name, description, NoKeys, build)


def _open_saved(keys: SavedKeys, folder: Path) -> AnyModel:
    """Return the model in a saved file or definition, under the name that it was saved with."""
    if keys.output or keys.model or keys.run_id:  # A job has by now replaced these with the `definition`.
        raise JobError("A saved model's `model` and `run_id` go with `output`, which only a job can read.")
    if (keys.path is None) == (keys.definition is None) or is_uri(keys.path or ""):
        raise JobError(
            "A saved model needs the `path` of its file on the driver, or the `output` of its fit job."
        )
    if keys.path:
        source = located(keys.path, folder)
        try:
            text = decoded(Path(source).read_bytes(), source)
        except OSError as error:
            raise InputError(f"Cannot read the saved model {source}: {error.strerror}.") from None
    else:
        source = "The model's definition"
        text = json.dumps(keys.definition)

    document = read_document(text, source)
    try:
        return _from_document(document, source, keys.base, folder)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        why = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{source} is damaged ({why}): restore it, or fit the model again.") from None


TYPES: list[ModelType] = [
    of_class("bcrat", Bcrat, "The Gail model, as in NCI's Breast Cancer Risk Assessment Tool."),
    of_class("tyrer-cuzick", TyrerCuzick, "Breast cancer risk from a family tree and personal risk factors."),
    of_class("claus", Claus, "Breast cancer risk from a family tree, with one dominant gene."),
    of_class("brca-mendelian", BrcaMendelian, "Breast cancer risk from a family tree, with BRCA1 and BRCA2."),
    of_class("rates", Rates, "Your own hazards by age, times a relative risk."),
    of_class("precomputed", Precomputed, "Absolute risks from another program, in a column for each horizon."),
    ModelType("saved", "A model that a fit job made.", SavedKeys, _open_saved),
]


def model_types() -> dict[str, ModelType]:
    """Return each type of model that needs no fit, by name, with its keys and its description."""
    return {model_type.name: model_type for model_type in TYPES}


class ModelEntry(NamedTuple):
    """An entry of a job's `models`, whichever way it was written."""

    kind: str
    """Its `type`, which is empty for an instance of a model."""
    name: str | None
    """Its name, if it gives one."""
    keys: dict[str, Any]
    """Its other keys."""


def parse_model_entry(entry: object) -> ModelEntry:
    """Read an entry: a type's name, keys with `type`, a saved model's file or an instance of a model."""
    if isinstance(entry, Model | RiskModel):
        return ModelEntry("", entry.name or type(entry).__name__, {})
    if isinstance(entry, Path) or (isinstance(entry, str) and entry.endswith(".json")):
        return ModelEntry("saved", None, {"path": entry})
    if isinstance(entry, type) and issubclass(entry, Model | RiskModel):
        raise JobError(f"models: {entry.__name__} is a class: give an instance, as in {entry.__name__}().")
    fitted_names = _names_of_fitted_models(entry)
    if fitted_names:
        raise JobError(
            f"models: give a fit's models themselves, as in results.models[{fitted_names[0]!r}] "
            "or list(results.models.values())."
        )
    if not isinstance(entry, str | Mapping):
        ready_made = [name for name in model_types() if name != "saved"]
        raise JobError(
            f"models: {entry!r:.80} is not a model. Give a type ({listing(ready_made)}), keys with `type`, "
            "a saved model's file, or an instance of a subclass of riskspark.Model."
        )

    keys = {"type": entry} if isinstance(entry, str) else dict(entry)
    kind = str(keys.pop("type", keys.get("name", "")))
    name = keys.pop("name", None)
    known_types = [*model_types(), *FITTED]
    if kind not in known_types:
        hint = suggest(kind, known_types) or f" Set `type` to one of {listing(known_types)}."
        raise JobError(f"models: there is no model of type {kind!r}.{hint}")
    return ModelEntry(kind, str(name) if name else None, keys)


def _names_of_fitted_models(entry: object) -> list[str]:
    """Return the models' names if the entry is a fit's results or their `models`, and otherwise none."""
    by_name = getattr(entry, "models", entry)
    if isinstance(by_name, Mapping) and all(isinstance(model, Saved) for model in by_name.values()):
        return list(by_name)
    return []


def build_models(entries: Sequence[object], folder: Path) -> list[AnyModel]:
    """Return the model of each entry. Relative paths start from `folder`."""
    models = [build_model(entry, folder) for entry in entries]
    check_names([model.name for model in models])
    return models


def check_names(names: Sequence[str]) -> None:
    """Refuse two models of one name, whose rows could not be told apart."""
    for name in names:
        if names.count(name) > 1:
            raise JobError(f"Two models are named {name!r}: give each its own name.")


def build_model(entry: object, folder: Path) -> AnyModel:
    """Return the model of one entry, with its name set. An instance is copied, and so left as it was."""
    parsed = parse_model_entry(entry)
    model = copy(entry) if isinstance(entry, Model | RiskModel) else _build_from_keys(parsed, folder)
    saved_name = model.name if parsed.kind == "saved" else None
    model.name = parsed.name or saved_name or parsed.kind
    if isinstance(model, Saved):
        model.notes = list(dict.fromkeys([*model.notes, *_lasting_notes(model), *entry_age_warnings(model)]))
    if isinstance(model.columns, str) or isinstance(model.optional_columns, str):
        raise JobError(f"The columns of the model {model.name} must be a list of names, not one string.")
    return model


def self_contained(entry: object, model: AnyModel, folder: Path) -> dict[str, Any]:
    """Return an entry for the same model that needs no other file. A user's own class is only named."""
    if isinstance(model, Saved):
        return {"type": "saved", "definition": json.loads(model.to_json())}
    kind, _, keys = parse_model_entry(entry)
    if not kind:
        return {"class": type(model).__qualname__}

    key_class = model_types()[kind].keys
    tables = {}
    for key, value in keys.items():
        if key_class.model_fields[key].annotation is Any and value is not None:
            tables[key] = inline(value, folder, key)
    plain_keys = key_class.parse(keys).model_dump(mode="json", exclude=set(tables), exclude_unset=True)
    return {"type": kind, **plain_keys, **tables}


def _build_from_keys(entry: ModelEntry, folder: Path) -> AnyModel:
    """Return the model of an entry that has a type, unless it must be fitted first."""
    where = f"models.{entry.name or entry.kind}"
    model_type = model_types().get(entry.kind)
    if model_type:
        return model_type.build(model_type.keys.parse(entry.keys, where), folder)

    advice = "run job: fit and use the file that it saves"
    if entry.kind == "relative_risks":
        keys = Literature.Keys.parse(entry.keys, where)
        if keys.from_reference:
            model, _ = Literature(keys, folder).by_reference()
            return model
        advice += ", or give it a `reference` population"
    raise JobError(f"{where}: a {entry.kind} model must be fitted: {advice}.")


def _lasting_notes(model: Saved) -> list[Note]:
    """Return those notes of a model's fit that every use of it repeats."""
    lasting: list[Note] = []
    for text in map(str, model.provenance.get("notes", ())):
        if text.startswith(NO_HAZARD):
            lasting.append(Note("note_of_fit", "{note}", note=text))
        elif text.startswith(VARIES_WITH_AGE):
            lasting.append(ATTRIBUTABLE_RISK_VARIES.warning("{message}", message=text))
    return lasting


def _from_document(document: Mapping[str, Any], source: str, users_base: object, folder: Path) -> SavedModel:
    """Return the model that a saved document holds. `users_base` is the key `base`."""
    form = document["form"]
    model: SavedModel
    if form in _FORMS_ON_A_BASE:
        model = _FORMS_ON_A_BASE[form].from_document(
            document, _build_base(document["model"], users_base, folder)
        )
    elif users_base is not None:
        raise JobError(f"{source} recalibrates no class of yours: remove `base`.")
    else:
        model = _STANDALONE_FORMS[form].from_document(document)
    model.name = str(document["name"])
    model.provenance = dict(document["provenance"])
    if "development" in document:
        model.development = Development.from_document(document["development"])
    return model


def _build_base(entry: dict[str, Any], users_base: object, folder: Path) -> AnyModel:
    """Return the base of a saved model, from the entry that `self_contained` made of it."""
    if "class" not in entry:
        if users_base is not None:  # The base is itself a saved model, and the user's class lies under that.
            entry = entry | {"base": users_base}
        return build_model(entry, folder)
    if type(users_base).__qualname__ != entry["class"]:
        raise JobError(
            f"This model recalibrates the Python class {entry['class']}, whose code is not saved. "
            'Give an instance of it: {"type": "saved", "path": ..., "base": instance}.'
        )
    return build_model(users_base, folder)
