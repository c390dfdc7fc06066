"""From the `models` of a job to model objects. A new model is one module and one line in `TYPES`."""

from collections.abc import Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any

from riskspark.errors import JobError, listing, suggest
from riskspark.models.base import AnyModel, Model
from riskspark.models.bcrat import Bcrat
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
"""Each class has `Keys`, its job-file keys, and is built from those and the folder that paths start from."""


def build_models(entries: Sequence[Any], folder: Path) -> list[AnyModel]:
    models = [_build(entry, folder) for entry in entries]
    names = [model.name for model in models]
    for name in names:
        if names.count(name) > 1:
            raise JobError(f"Two models are named {name!r}: give each its own name.")
    return models


def _build(entry: Any, folder: Path) -> AnyModel:
    if isinstance(entry, Model):
        model = copy(entry)
        model.name = entry.name or type(entry).__name__
        if isinstance(model.columns, str) or isinstance(model.optional_columns, str):
            raise JobError(f"The columns of the model {model.name} must be a list of names, not one string.")
        return model
    if not isinstance(entry, str | Mapping):
        raise JobError(
            f"models: {entry!r:.80} is not a model. Give a type ({listing(TYPES)}), keys with `type`, "
            "or an instance of a subclass of riskspark.Model."
        )
    keys = {"type": entry} if isinstance(entry, str) else dict(entry)
    kind = str(keys.pop("type", keys.get("name", "")))
    name = str(keys.pop("name", None) or kind)
    if kind not in TYPES:
        hint = suggest(kind, TYPES) or f" Set `type` to one of {listing(TYPES)}."
        raise JobError(f"models: there is no model of type {kind!r}.{hint}")
    built: AnyModel = TYPES[kind](TYPES[kind].Keys.parse(keys, f"models.{name}"), folder)
    built.name = name
    return built
