"""The pages about a job file: its keys, its models and the features that cannot go together.

The keys are read from the JSON Schema, so that the manual and an editor say the same.
"""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from reference.markup import code, fenced, joined, link, paragraph, prose, table
from riskspark.core.refusals import REFUSALS
from riskspark.fitting.registry import FIT_TYPES
from riskspark.models.catalogue import model_types
from riskspark.pipelines.kinds import KINDS
from riskspark.pipelines.schema import JOB_PREFIX, MODEL_PREFIX, Schema

_TYPE_WORDS = {"string": "text", "integer": "whole number", "number": "number", "boolean": "true or false"}
_BOUND_WORDS = {"exclusiveMinimum": ">", "minimum": "≥", "exclusiveMaximum": "<", "maximum": "≤"}
_ANY_VALUE = "see description"
_LONGEST_DEFAULT_LIST = 8

_EXAMPLE = """\
# yaml-language-server: $schema=job.schema.json
job: validate
input: {path: cohort.csv}
models: bcrat
horizons: [5, 10]
output: results"""
_HOW_VALUES_ARE_WRITTEN = """\
- Where the type says "one or more", a single value may stand for a list: `horizons: 5` is `horizons: [5]`.
- True or false may also be written `yes` or `no`, and `on` or `off`.
- A horizon is years from entry such as `5`, an age such as `age:90`, or `exit`. A landmark is years or an age.
- An arrow marks a mapping. `{entry_age: age_at_baseline}` is of the type name → text.
- A value is text, a number, or true or false.
- A key with no default in these tables may be left out unless it is **required**. Its description says what
  happens then."""


class KeyTables:
    """Tables of keys. A nested group of keys gets a section of its own, headed by the first key that has it."""

    def __init__(self, schema: Schema) -> None:
        self._definitions: dict[str, Schema] = schema["definitions"]
        self._paths: dict[str, list[str]] = {}
        """For each nested group, the keys under which it stands."""

    def table(self, keys: Mapping[str, Schema], required: Sequence[str], parent: str = "") -> str:
        """Return the table of some keys. `parent` is the key that they stand under, with a dot."""
        rows = []
        for key in sorted(keys, key=lambda key: key not in required):
            schema = keys[key]
            default = "**required**" if key in required else _default(schema)
            rows.append([code(key), self._type(schema, parent + key), default, prose(schema["description"])])
        return table(["Key", "Type", "Default", "Description"], rows)

    def nested_sections(self) -> list[str]:
        """Return a section for each group of keys that the tables so far have linked to."""
        blocks = []
        described: list[str] = []
        while len(described) < len(self._paths):  # A group's table can link to further groups.
            name = list(self._paths)[len(described)]
            first_path, *other_paths = self._paths[name]
            text = prose(self._definitions[name]["description"])
            if other_paths:
                text += f" The same keys go under {joined(map(code, other_paths))}."
            blocks += [f"### Under `{first_path}`", paragraph(text), self._keys_of_group(name, described)]
            described.append(name)
        return ["## Nested keys", *blocks] if blocks else []

    def _keys_of_group(self, name: str, described: Sequence[str]) -> str:
        """Return a group's table, or only a list of its keys if an earlier table describes them all."""
        group = self._definitions[name]
        keys = group["properties"]
        for earlier in described:
            earlier_keys = self._definitions[earlier]["properties"]
            if all(earlier_keys.get(key) == keys[key] for key in keys):
                path = self._paths[earlier][0]
                earlier_table = link(code(path), f"Under {path}")
                return paragraph(f"It has these keys of {earlier_table}: {joined(map(code, keys))}.")
        return self.table(keys, group.get("required", ()), f"{self._paths[name][0]}.")

    def _type(self, schema: Schema, path: str) -> str:
        """Return in words what the key at this path takes."""
        if "title" in schema:
            return schema["title"]
        if "$ref" in schema:
            return self._named_type(schema["$ref"].rpartition("/")[2], path)
        if "anyOf" in schema:
            return self._choice(schema["anyOf"], path)
        if "enum" in schema:
            return joined([code(_yaml(value)) for value in schema["enum"]], "or")
        if "type" not in schema:
            return _ANY_VALUE
        if schema["type"] == "array":
            return f"list of {self._type(schema['items'], path)}"
        if schema["type"] == "object":
            return self._mapping(schema, path)
        json_type = schema["type"][0] if isinstance(schema["type"], list) else schema["type"]
        bounds = [f"{sign} {schema[word]:,}" for word, sign in _BOUND_WORDS.items() if word in schema]
        return f"{_TYPE_WORDS[json_type]} {' and '.join(bounds)}".strip()

    def _named_type(self, name: str, path: str) -> str:
        title = self._definitions[name].get("title")
        if title == "model":
            return "[model](models.md)"
        if title:
            return title
        paths = self._paths.setdefault(name, [])
        if path not in paths:
            paths.append(path)
        return link("keys", f"Under {paths[0]}")

    def _choice(self, choices: Sequence[Schema], path: str) -> str:
        choices = [choice for choice in choices if choice.get("type") != "null"]
        if len(choices) > 1 and choices[-1].get("type") == "array":
            return f"one or more: {self._choice(choices[:-1], path)}"
        words = list(dict.fromkeys(self._type(choice, path) for choice in choices))
        if "true or false" in words and "`false`" in words:
            words.remove("`false`")
        if {"text", "true or false", "whole number", "number"} <= set(words):
            words = ["value", *words[4:]]
        return ", or ".join(words)

    def _mapping(self, schema: Schema, path: str) -> str:
        values = self._type(schema["additionalProperties"], f"{path}.NAME")
        if "→" in values:
            values = f"({values})"
        names = self._type(schema["propertyNames"], path) if "propertyNames" in schema else "name"
        return f"{names} → {'value' if values == _ANY_VALUE else values}"


def _yaml(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value).replace('"', "")


def _default(schema: Schema) -> str:
    default = schema.get("default")
    if default is None or default in ([], {}):
        return ""
    if isinstance(default, list) and len(default) > _LONGEST_DEFAULT_LIST:
        default = [*default[:3], "...", default[-1]]
    return code(_yaml(default))


def _keys_by_their_kinds(kinds: Mapping[str, Schema]) -> dict[tuple[str, ...], dict[str, Schema]]:
    """Group the keys by the kinds of job that have them with the same meaning, the most widely shared first."""

    def meaning(schema: Schema | None) -> tuple[str, Any] | None:
        return (schema["description"], schema.get("default")) if schema else None

    groups: dict[tuple[str, ...], dict[str, Schema]] = defaultdict(dict)
    for kind in kinds.values():
        for key, schema in kind["properties"].items():
            sharers = [name for name in kinds if meaning(kinds[name]["properties"].get(key)) == meaning(schema)]
            if key != "job":
                groups[tuple(sharers)].setdefault(key, schema)
    return dict(sorted(groups.items(), key=lambda group: -len(group[0])))


def _heading_for(kind_names: Sequence[str]) -> str:
    if len(kind_names) == len(KINDS):
        return "Keys of every job"
    return f"Keys of {joined(kind_names)} jobs"


def keys_page(schema: Schema) -> list[str]:
    """Return job-file.md."""
    kinds = {name: schema["definitions"][JOB_PREFIX + name] for name in KINDS}
    groups = _keys_by_their_kinds(kinds)

    kind_rows = []
    for name, kind in kinds.items():
        links = []
        for sharers, keys in groups.items():
            if name in sharers and len(sharers) < len(kinds):
                links += [link(code(key), _heading_for(sharers)) for key in keys]
        kind_rows.append([code(name), prose(kind["description"]), ", ".join(links)])

    blocks = [
        "# Job file keys",
        paragraph(
            """A job file is YAML, and `riskspark run` runs it. Its key `job` is required, and names the kind of
            job. A key that this kind does not have is an error. The keys of each model are in
            [Model types](models.md)."""
        ),
        table(
            [
                "`job`",
                "What it does",
                f"Its keys, beside {link('those of every job', _heading_for(list(kinds)))}",
            ],
            kind_rows,
        ),
        "## Completion in an editor",
        "riskspark comes with a JSON Schema of these keys. Save it beside your job files:",
        fenced("riskspark schema > job.schema.json", "sh"),
        paragraph(
            """Then name it on the first line of each. An editor that uses the YAML language server, such as
            VS Code with the YAML extension, completes the keys, shows their descriptions and marks wrong
            ones."""
        ),
        fenced(_EXAMPLE, "yaml"),
        paragraph(
            """The schema judges each key by itself. `riskspark check` also reads the input, and refuses
            [pairs](features-together.md) of keys that cannot go together."""
        ),
        "## How values are written",
        _HOW_VALUES_ARE_WRITTEN,
    ]
    tables = KeyTables(schema)
    for sharers, keys in groups.items():
        blocks += [f"## {_heading_for(sharers)}", tables.table(keys, kinds[sharers[0]].get("required", ()))]
    return blocks + tables.nested_sections()


def models_page(schema: Schema) -> list[str]:
    """Return models.md."""
    fitting_kinds = joined([kind.name for kind in KINDS.values() if kind.fits_models], "or")
    families = {
        "Models that need no fit": list(model_types()),
        f"Models that a {fitting_kinds} job makes": list(FIT_TYPES),
    }
    for kind in KINDS.values():
        if kind.model_keys:
            families[f"The model of a {kind.name} job"] = [kind.name]

    tables = KeyTables(schema)
    overview = []
    sections = []
    for heading, type_names in families.items():
        sections.append(f"## {heading}")
        for name in type_names:
            model = schema["definitions"][MODEL_PREFIX + name]
            description = prose(model["description"])
            keys = {key: values for key, values in model["properties"].items() if key not in ("type", "name")}
            key_table = tables.table(keys, model.get("required", ()), f"{name}.")
            overview.append([link(code(name), name), description])
            sections += [f"### `{name}`", paragraph(description), key_table or "It has no keys of its own."]
    return [
        "# Model types",
        paragraph(
            """Each entry of a job's `models` has a `type`, and the keys of that type. It may also have a
            `name`, which the tables call it by; by default that is its type. A type that needs no keys may be
            written alone, and so may the JSON file of a saved model. A key that takes a table takes a
            file's path, or `path` with the keys that say how the file is written, or in Python a pandas
            DataFrame."""
        ),
        fenced(
            "models:\n  - bcrat\n  - {type: rates, name: national, rates: rates.csv}\n  - my-cox.json", "yaml"
        ),
        table(["`type`", "What it is"], overview),
        *sections,
        *tables.nested_sections(),
    ]


def features_page() -> list[str]:
    """Return features-together.md."""
    rows = []
    for refusal in REFUSALS:
        pair = [feature if " " in feature else code(feature) for feature in (refusal.first, refusal.second)]
        rows.append([*pair, prose(refusal.reason), prose(refusal.mend)])
    return [
        "# Features that cannot go together",
        paragraph(
            """The features that a kind of job offers work together, except for these pairs. A job that asks
            for one of them stops with the reason below, and so does `riskspark check`.
            [Job file keys](job-file.md) says which kind has which key."""
        ),
        table(["This", "cannot go with", "Why", "What to do"], rows),
    ]
