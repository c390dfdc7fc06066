"""The JSON Schema of a job file, made from the settings classes, so that an editor can complete and check one.

It takes what a job takes, and flags unknown keys and values of a wrong type. The rules that tie one key to
another are left to `riskspark check`. It is written from the fields' types, and not by pydantic, whose schema
knows nothing of our shorthands and changes with its version.
"""

import inspect
import json
from collections.abc import Mapping, Sequence
from datetime import date
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from riskspark.core.horizons import Horizon
from riskspark.core.settings import FormulaText, Settings, as_list
from riskspark.fitting.registry import FIT_TYPES
from riskspark.models.catalogue import model_types
from riskspark.pipelines.kind import Kind
from riskspark.pipelines.kinds import KINDS

Schema = dict[str, Any]

JOB_PREFIX = "job."
MODEL_PREFIX = "model."
"""What starts the name under which a kind of job, or a type of model, is defined."""

_DRAFT = "http://json-schema.org/draft-07/schema#"
"""The latest draft that editors support in full."""

_NUMBER = r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?"
_SWITCH_WORDS = ("true", "false", "yes", "no", "on", "off", "t", "f", "y", "n", "1", "0")
_FIT_THAT_NEEDS_NO_ROWS = "relative_risks"
"""With a `reference` population, `catalogue.build_model` makes this type for a job that fits nothing."""


def _in_any_case(word: str) -> str:
    """Return a pattern for a word in any letter case. JSON Schema's patterns take no flags."""
    return "".join(f"[{letter.upper()}{letter}]" if letter.isalpha() else letter for letter in word)


def _reference(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


_YEARS_OR_AGE = rf"({_in_any_case('age:')} *)?{_NUMBER}"
_COMMON_DEFINITIONS: dict[str, Schema] = {
    "switch": {
        "title": "true or false",
        "anyOf": [
            {"type": "boolean"},
            {"enum": [0, 1]},
            {"type": "string", "pattern": f"^({'|'.join(map(_in_any_case, _SWITCH_WORDS))})$"},
        ],
    },
    "horizon": {
        "title": "horizon",
        "type": ["number", "string"],
        "exclusiveMinimum": 0,
        "pattern": f"^ *({_YEARS_OR_AGE}|{_in_any_case('exit')}) *$",
        "examples": [5, "age:90", "exit"],
    },
    "landmark": {
        "title": "landmark",
        "type": ["number", "string"],
        "minimum": 0,
        "pattern": f"^ *{_YEARS_OR_AGE} *$",
        "examples": [0, 2, "age:60"],
    },
}

# A number may be written as text. A schema's `pattern` holds for text alone, and its bounds for numbers alone.
_PLAIN_TYPES: dict[Any, Schema] = {
    Any: {},
    NoneType: {"type": "null"},
    str: {"type": "string"},
    bool: _reference("switch"),
    int: {"type": ["integer", "string"], "pattern": r"^ *[-+]?\d[\d_]*(\.0+)? *$"},
    float: {"type": ["number", "string"], "pattern": f"^ *{_NUMBER} *$"},
    date: {"title": "date", "type": "string", "pattern": r"^\d{4}-\d{2}-\d{2}"},
}

_OTHER_SPELLINGS: dict[str, Schema] = {
    "report": _reference("switch"),
    "imputation": _reference("switch"),
    "delimiter": {"enum": ["tab", r"\t", *range(10)], "title": "`tab`"},
    "sheet": {"type": "integer"},
    "folds": {"type": "null"},
}
"""What a key takes beyond its type, because a validator rewrites the value first. A test finds any others."""

_NUMBER_BOUNDS = {"gt": "exclusiveMinimum", "ge": "minimum", "lt": "exclusiveMaximum", "le": "maximum"}
_TEXT_BOUNDS = {"min_length": "minLength", "max_length": "maxLength", "pattern": "pattern"}
_LIST_BOUNDS = {"min_length": "minItems", "max_length": "maxItems"}
_MAPPING_BOUNDS = {"min_length": "minProperties", "max_length": "maxProperties"}


def job_schema() -> Schema:
    """Return the schema of a job file, which has one branch for each kind of job."""
    definitions = _Definitions()
    branches = []
    for kind in KINDS.values():
        is_this_kind = {"required": ["job"], "properties": {"job": {"const": kind.name}}}
        branches.append({"if": is_this_kind, "then": definitions.of_kind(kind)})
    return {
        "$schema": _DRAFT,
        "title": "riskspark job file",
        "type": "object",
        "required": ["job"],
        "properties": {"job": {"description": "The kind of job.", "enum": list(KINDS)}},
        "allOf": branches,
        "definitions": definitions.by_name,
    }


def schema_text() -> str:
    """Return the schema as riskspark/job.schema.json holds it."""
    return json.dumps(job_schema(), indent=1) + "\n"


class _Definitions:
    """The named parts of the schema. Each is made when it is first referred to."""

    def __init__(self) -> None:
        self.by_name = dict(_COMMON_DEFINITIONS)
        self._names: dict[type[Settings], str] = {}

    def of_kind(self, kind: Kind) -> Schema:
        """Define the keys of one kind of job, and return a reference to them."""
        schema = self._keys(kind.settings)
        keys = schema["properties"]
        keys["job"] = {"description": schema["description"], "const": kind.name}
        model = self._model_entry_of(kind)
        keys["models"] = {
            "description": keys["models"]["description"],
            "anyOf": [model, {"type": "array", "items": model, "minItems": 1}],
        }
        self.by_name[JOB_PREFIX + kind.name] = schema
        return _reference(JOB_PREFIX + kind.name)

    def _model_entry_of(self, kind: Kind) -> Schema:
        if kind.model_keys:
            return self._model(kind.name, kind.model_keys)
        if kind.fits_models:
            return self._model_entry("model_to_fit", list(FIT_TYPES))
        return self._ready_model_entry()

    def _ready_model_entry(self) -> Schema:
        return self._model_entry("ready_model", [_FIT_THAT_NEEDS_NO_ROWS])

    def _model_entry(self, name: str, fit_types: Sequence[str]) -> Schema:
        """Define an entry of `models`, which is of a type in the catalogue or of one of these types of fit."""
        if name in self.by_name:
            return _reference(name)
        self.by_name[name] = {}  # A model can build on another, and so refer to this entry.
        types = {}
        for type_name, model_type in model_types().items():
            types[type_name] = self._model(type_name, model_type.keys, model_type.description)
        for type_name in fit_types:
            types[type_name] = self._model(type_name, FIT_TYPES[type_name].keys)

        by_keys = {
            "type": "object",
            "properties": {"type": {"description": "The type of model.", "enum": list(types)}},
            "anyOf": [
                {"required": ["type"]},
                {"required": ["name"], "properties": {"name": {"enum": list(types)}}},
            ],
            "allOf": [{"if": _is_of_type(type_name), "then": keys} for type_name, keys in types.items()],
        }
        without_required_keys = [
            type_name for type_name in types if "required" not in self.by_name[MODEL_PREFIX + type_name]
        ]
        saved_file = {"type": "string", "pattern": r"\.json$"}
        self.by_name[name] = {"title": "model", "anyOf": [{"enum": without_required_keys}, saved_file, by_keys]}
        return _reference(name)

    def _model(self, type_name: str, keys: type[Settings], description: str | None = None) -> Schema:
        """Define the keys of one type of model, and return a reference to them."""
        schema = self._keys(keys)
        schema["title"] = "model"
        schema["description"] = description or schema["description"]
        schema["properties"] = {
            "type": {"description": schema["description"], "const": type_name},
            "name": {
                "description": "The model's name in the tables. By default it is its type.",
                "type": ["string", "number", "null"],
            },
            **schema["properties"],
        }
        self.by_name[MODEL_PREFIX + type_name] = schema
        return _reference(MODEL_PREFIX + type_name)

    def _nested_keys(self, settings: type[Settings]) -> Schema:
        """Define a group of keys such as those under `input`, and return a reference to it."""
        if settings not in self._names:
            name = settings.__name__
            if name in self._names.values():
                name = f"{settings.__module__}.{settings.__qualname__}"
            self._names[settings] = name
            self.by_name[name] = self._keys(settings)
        return _reference(self._names[settings])

    def _keys(self, settings: type[Settings]) -> Schema:
        fields = settings.model_fields
        summary, _, _ = inspect.cleandoc(settings.__doc__ or "").partition("\n\n")
        schema: Schema = {
            "description": _on_one_line(summary),
            "type": "object",
            "properties": {key: self._key(key, field) for key, field in fields.items()},
            "additionalProperties": False,
        }
        required = [key for key, field in fields.items() if field.is_required()]
        if required:
            schema["required"] = required
        return schema

    def _key(self, key: str, field: FieldInfo) -> Schema:
        if key == "model" and field.annotation is Any:
            values = self._ready_model_entry()
            if not field.is_required():
                values = _any_of([values, _PLAIN_TYPES[NoneType]])
        else:
            values = self._values(field.annotation, field.metadata)
        if key in _OTHER_SPELLINGS:
            values = _any_of([values, _OTHER_SPELLINGS[key]])
        if "$ref" in values:  # This draft ignores whatever stands beside a reference.
            values = {"anyOf": [values]}

        schema = {"description": _on_one_line(field.description or ""), **values}
        if not field.is_required() and field.default is not None:
            schema["default"] = _as_written(field.get_default(call_default_factory=True, validated_data={}))
        return schema

    def _values(self, annotation: Any, metadata: Sequence[Any] = ()) -> Schema:
        """Return the schema of a type. `metadata` are its bounds and validators, as `Annotated` holds them."""
        origin = get_origin(annotation)
        arguments = get_args(annotation)
        if origin is Annotated:
            return self._values(arguments[0], [*arguments[1:], *metadata])
        if origin in (Union, UnionType):
            return _any_of([self._values(member, metadata) for member in arguments])
        if origin is Literal:
            return {"enum": list(arguments)}
        if origin is list:
            item = self._values(arguments[0])
            several = {"type": "array", "items": item, **_bounds(metadata, _LIST_BOUNDS)}
            return _any_of([item, several]) if _is_read_by(as_list, metadata) else several
        if origin is dict:
            return self._mapping(*arguments) | _bounds(metadata, _MAPPING_BOUNDS)
        if annotation is Horizon:
            return _reference("landmark" if _is_read_by(Horizon.landmark, metadata) else "horizon")
        if annotation in _PLAIN_TYPES:
            return _plain_values(annotation, metadata)
        if isinstance(annotation, type) and issubclass(annotation, Settings):
            return self._nested_keys(annotation)
        raise TypeError(f"The job file's schema has no way to write the type {annotation}.")

    def _mapping(self, key_type: Any, value_type: Any) -> Schema:
        schema: Schema = {"type": "object", "additionalProperties": self._values(value_type)}
        if get_origin(key_type) is Literal:
            schema["propertyNames"] = {"enum": list(get_args(key_type))}
        return schema


def _plain_values(annotation: Any, metadata: Sequence[Any]) -> Schema:
    """Return the schema of a number, a text or the like, within its bounds."""
    schema = dict(_PLAIN_TYPES[annotation])
    if annotation in (int, float):
        schema |= _bounds(metadata, _NUMBER_BOUNDS)
    if annotation is str:
        schema |= _bounds(metadata, _TEXT_BOUNDS)
        for field in metadata:
            if isinstance(field, FieldInfo) and callable(field.json_schema_extra):
                field.json_schema_extra(schema)
        if _is_formula(metadata):
            return {"title": "formula", "anyOf": [schema, {"const": 1}]}
    return schema


def _is_formula(metadata: Sequence[Any]) -> bool:
    return get_args(FormulaText)[-1] in metadata


def _is_read_by(function: Any, metadata: Sequence[Any]) -> bool:
    """Say whether a type has a validator that calls this function."""
    return any(getattr(validator, "func", None) == function for validator in metadata)


def _bounds(metadata: Sequence[Any], keywords: Mapping[str, str]) -> Schema:
    """Return a type's bounds. `keywords` has the schema's word for each of pydantic's."""
    bounds = {}
    for constraint in metadata:
        if isinstance(constraint, FieldInfo):
            bounds.update(_bounds(constraint.metadata, keywords))
            continue
        for attribute, keyword in keywords.items():
            if getattr(constraint, attribute, None) is not None:
                bounds[keyword] = _as_written(getattr(constraint, attribute))
    return bounds


def _any_of(choices: Sequence[Schema]) -> Schema:
    """Return the schema of a value that fits one of several, without nesting one choice in another."""
    flat = []
    for choice in choices:
        for member in choice["anyOf"] if list(choice) == ["anyOf"] else [choice]:
            if member not in flat:
                flat.append(member)
    return {"anyOf": flat}


def _is_of_type(type_name: str) -> Schema:
    """Return the test that an entry of `models` is of this type. Without `type`, its name stands in."""
    by_type = {"required": ["type"], "properties": {"type": {"const": type_name}}}
    by_name = {"required": ["name"], "properties": {"name": {"const": type_name}, "type": False}}
    return {"anyOf": [by_type, by_name]}


def _as_written(value: Any) -> Any:
    """Return a default as a user would write it in a job file."""
    if isinstance(value, Settings):
        return value.model_dump(mode="json", exclude_unset=True)
    if isinstance(value, Horizon):
        return _as_written(value.value) if value.kind == "years" else str(value)
    if isinstance(value, list | tuple):
        return [_as_written(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _on_one_line(text: str) -> str:
    return " ".join(text.split())
