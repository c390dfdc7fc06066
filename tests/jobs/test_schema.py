"""The JSON Schema takes what a job takes, and flags what is wrong."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from pydantic import ValidationError
from typer.testing import CliRunner

from riskspark.cli import app
from riskspark.core.errors import JobError
from riskspark.core.settings import Listed, Settings
from riskspark.fitting.registry import FIT_TYPES, FitType
from riskspark.models import catalogue
from riskspark.pipelines.job_file import parse_yaml, read_job_file
from riskspark.pipelines.kinds import KINDS, parse_job
from riskspark.pipelines.schema import job_schema, schema_text
from riskspark.pipelines.settings import JobSettings

ROOT = Path(__file__).parents[2]
SCHEMA = job_schema()


def errors_in(keys, schema=SCHEMA):
    as_json = json.loads(json.dumps(keys))
    return [error.message for error in Draft7Validator(schema).iter_errors(as_json)]


def job(text):
    return {"job": "score", "models": "bcrat"} | parse_yaml(f"{{{text}}}", "The job")


def test_it_is_a_valid_schema():
    Draft7Validator.check_schema(SCHEMA)


def test_the_committed_schema_is_current():
    is_current = (ROOT / "riskspark" / "job.schema.json").read_text(encoding="utf-8") == schema_text()

    assert is_current, "The schema is stale: run python scripts/make_reference.py"


def test_the_command_prints_the_committed_schema():
    printed = CliRunner().invoke(app, ["schema"]).output

    assert printed == (ROOT / "riskspark" / "job.schema.json").read_text(encoding="utf-8")


def test_every_key_and_every_group_of_keys_has_a_description():
    undescribed = []
    for name, definition in SCHEMA["definitions"].items():
        keys = definition.get("properties", {})
        if keys and not definition["description"]:
            undescribed.append(name)
        undescribed += [f"{name}: {key}" for key in keys if not keys[key]["description"]]

    assert undescribed == []


def test_every_default_is_a_value_that_its_key_takes():
    for definition in SCHEMA["definitions"].values():
        for key, schema in definition.get("properties", {}).items():
            if "default" in schema:
                assert not errors_in(schema["default"], schema | {"definitions": SCHEMA["definitions"]}), key


@pytest.mark.parametrize("path", sorted((ROOT / "conf").glob("*.yaml")), ids=lambda path: path.stem)
def test_an_example_job_is_valid(path):
    keys, _ = read_job_file(path)

    assert errors_in(keys) == []


def parse_with_models(keys):
    settings = parse_job(keys)
    if KINDS[settings.job].model_keys:
        return
    for entry in settings.models:
        type_name, _, model_keys = catalogue.parse_model_entry(entry)
        (catalogue.model_types() | FIT_TYPES)[type_name].keys.parse(model_keys)


def test_every_job_of_the_cases_that_parses_is_valid(shared):
    errors = {}
    for path in (shared / "cases").rglob("*.yaml"):
        try:
            keys, _ = read_job_file(path)
            parse_with_models(keys)
        except JobError:
            continue
        errors[path] = errors_in(keys)

    assert errors
    assert {path: messages for path, messages in errors.items() if messages} == {}


@pytest.mark.parametrize(
    "text",
    [
        "horizons: 5",
        "horizons: ['5', 2.5, 'age:90', EXIT]",
        "landmarks: [0, 'age:60']",
        "report: no",
        "report: On",
        "input: {path: a.xlsx, sheet: 2024, delimiter: tab, value_labels: no, max_rejected: 1e-3}",
        "input: {missing: {bmi: -99, smoker: [9, refused]}, columns: {event: null}}",
        "models: [bcrat, claus, fitted/cox.json]",
        "models: {name: bcrat}",
        "models: {type: bcrat, name: claus}",
        "models: {type: saved, output: results, model: cox, run_id: first}",
        "models: {type: precomputed, risk: {5: five, 'age:90': lifetime}}",
        "models: {type: relative_risks, formula: x, coefficients: {x: 0.1}, rates: r.csv, reference: p.csv}",
        "job: validate, analyses: all, group_by: site, quintiles: yes",
        "job: validate, input: {events: {disease: 1, censored: [0, null]}, end_of_follow_up: 2020-12-31}",
        "job: fit, imputation: yes, models: {type: cox, formula: 1}",
        "job: fit, models: {type: recalibrated, model: {type: saved, output: results, model: cox}}",
        "job: plan, scenarios: {lean: {alcohol: 0, bmi: {at_most: 25}}}",
        "job: plan, treatments: {a: {relative_risk: 0.5, outcomes: {b: {relative_risk: 2, model: claus}}}}",
        "job: screening, models: {formula: age}, imputation: off, folds: null",
    ],
)
def test_a_shorthand_is_valid(text):
    keys = job(text)
    parse_job(keys)

    assert errors_in(keys) == []


@pytest.mark.parametrize(
    "text",
    [
        "job: scoer",
        "horizon: 5",
        "folds: 5",
        "job: validate, scenarios: {}",
        "path: cohort.csv",
        "input: {pth: cohort.csv}",
        "input: {max_rejected: 5}",
        "input: {units: {follow_up: fortnights}}",
        "horizons: five",
        "horizons: 0",
        "horizons: []",
        "landmarks: exit",
        "limits: [{metric: oe, at_lest: 1}]",
        "limits: [{metric: oe, at_least: 1, where: {grop: a}}]",
        "models: []",
        "models: bcrta",
        "models: rates",
        "models: {name: mine}",
        "models: {type: rates}",
        "models: {type: bcrat, formula: x}",
        "models: [{name: rates, rates: r.csv, bye: sex}]",
        "models: {type: cox, formula: x}",
        "job: validate, analyses: discrimnation",
        "job: validate, quintiles: perhaps",
        "job: fit, models: {type: cox, formula: x, breaks: [1, 2]}",
        "job: fit, models: {type: updated, markers: x, model: {type: bcrat, rate: r.csv}}",
        "job: fit, imputation: {set: 5}",
        "job: screening, models: bcrat",
        "job: screening, models: {formula: age, ties: efron}",
    ],
)
def test_a_wrong_job_is_flagged(text):
    assert errors_in(job(text))


SAMPLE_VALUES = [None, True, False, 0, 1, 2, 2024, 0.5, "yes", "No", "tab", "5", "1e-3", "x", "age:60", [], {}]
KEYS_NOT_SAMPLED = {"job", "models", "model", "end_of_follow_up"}
"""The first three are checked after the settings are read. Pydantic takes 0 for a date, which nobody means."""


def settings_classes():
    """Return each class of keys under its name in the schema."""
    classes = {f"job.{name}": kind.settings for name, kind in KINDS.items()}
    classes |= {f"model.{name}": kind.model_keys for name, kind in KINDS.items() if kind.model_keys}
    classes |= {f"model.{name}": entry.keys for name, entry in (catalogue.model_types() | FIT_TYPES).items()}
    unvisited = [Settings]
    while unvisited:
        settings = unvisited.pop()
        unvisited += settings.__subclasses__()
        if settings.__name__ in SCHEMA["definitions"]:
            classes[settings.__name__] = settings
    return classes


def key_takes(settings, key, value):
    """Say whether a class has nothing against this key's value, whatever it lacks of its other keys."""
    try:
        settings.model_validate({key: value})
    except ValidationError as error:
        return not any(problem["loc"][:1] == (key,) for problem in error.errors())
    except JobError:
        return False
    return True


@pytest.mark.parametrize(("name", "settings"), settings_classes().items())
def test_each_key_takes_every_sample_value_that_its_settings_take(name, settings):
    refused = []
    for key in settings.model_fields.keys() - KEYS_NOT_SAMPLED:
        schema = SCHEMA["definitions"][name]["properties"][key] | {"definitions": SCHEMA["definitions"]}
        for value in SAMPLE_VALUES:
            # A job file's `true` reaches the settings as text, and an editor's schema as a boolean.
            as_read = str(value).lower() if isinstance(value, bool) else value
            if key_takes(settings, key, as_read) and errors_in(as_read, schema):
                refused.append((key, value))

    assert refused == []


class ToyKeys(Settings):
    """A toy."""

    colours: Listed[str]
    """Its colours."""


def test_a_new_kind_fit_and_model_appear_with_no_edit(monkeypatch):
    class ToySettings(JobSettings, ToyKeys):
        """Play."""

    monkeypatch.setitem(KINDS, "play", replace(KINDS["score"], name="play", settings=ToySettings))
    monkeypatch.setitem(FIT_TYPES, "toy_fit", FitType(ToyKeys, None))
    monkeypatch.setattr(
        catalogue, "TYPES", [*catalogue.TYPES, catalogue.ModelType("toy", "A toy.", ToyKeys, None)]
    )

    schema = job_schema()

    assert not errors_in(job("job: play, colours: red, models: {type: toy, colours: [red]}"), schema)
    assert not errors_in(job("job: fit, models: {type: toy_fit, colours: red}"), schema)
    assert errors_in(job("job: fit, models: {type: toy_fit, colors: red}"), schema)
