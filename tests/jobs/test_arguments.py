"""The Python functions and the command line offer the job file's keys, and ignore none."""

import inspect
import json
import re

import pytest
import typer
from support import cohort, fit, flat, score

import riskspark
from riskspark import RiskSparkError
from riskspark.api import fitting, scoring
from riskspark.cli import app
from riskspark.inputs.settings import Input, Reading
from riskspark.pipelines.kinds import KINDS

NOT_KEYS = {"data", "reading", "run_id", "engine"}
COX = {"type": "cox", "formula": "x"}
PEOPLE = cohort(follow_up=[1.0, 2, 3, 4], event=[1, 1, 0, 1], x=[0.5, 2, 0, 1])


def parameters(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize("kind", KINDS)
def test_a_function_has_the_keys_of_its_kind_and_no_others(kind):
    keywords = set(parameters(getattr(riskspark, kind)))
    keys = set(KINDS[kind].settings.model_fields)

    assert keys - keywords <= {"job", "input"}
    assert keywords - keys - set(Input.model_fields) == NOT_KEYS
    refused = {"keep_zero_follow_up"} if kind == "screening" else set()
    assert set(Input.model_fields) - keywords <= {"path", "table", "events", *Reading.model_fields, *refused}


@pytest.mark.parametrize("kind", KINDS)
def test_a_function_hands_on_each_argument_under_its_own_name(kind, monkeypatch):
    for module in (scoring, fitting):
        monkeypatch.setattr(module, "request_from_call", lambda *arguments: arguments)
        monkeypatch.setattr(module, "run_job", lambda request: request)
    function = getattr(riskspark, kind)
    arguments = {name: f"the value of {name}" for name in parameters(function)}

    called_kind, data, keys, engine, run_id = function(**arguments)

    assert called_kind == kind
    assert {"data": data, **keys, "engine": engine, "run_id": run_id} == arguments


def public_callables():
    """Returns the public functions and classes, the classes' methods, and the figures, by name."""
    objects = {name: getattr(riskspark, name) for name in riskspark.__all__ if name != "figures"}
    objects |= {f"figures.{name}": getattr(riskspark.figures, name) for name in riskspark.figures.__all__}
    callables = {}
    for name, value in objects.items():
        if inspect.isfunction(value) or inspect.isfunction(value.__init__):
            callables[name] = value
        if inspect.isclass(value):
            methods = inspect.getmembers(value, inspect.isfunction)
            callables |= {f"{name}.{method}": function for method, function in methods if method[0] != "_"}
    return callables


@pytest.mark.parametrize("name", public_callables())
def test_every_public_parameter_is_explicit_typed_and_described(name):
    function = public_callables()[name]
    docstring = inspect.getdoc(function)
    if inspect.isclass(function):
        docstring += f"\n{inspect.getdoc(function.__init__)}"

    for parameter in parameters(function).values():
        if parameter.name == "self":
            continue
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        assert parameter.annotation is not parameter.empty
        assert re.search(rf"(?m)^\s*{parameter.name}: \S", docstring), parameter.name


def commands(group):
    for command in group.commands.values():
        yield from commands(command) if hasattr(command, "commands") else [command]


def test_every_flag_has_help():
    for command in commands(typer.main.get_command(app)):
        assert command.help
        assert [flag.name for flag in command.params if not flag.help] == []


@pytest.mark.parametrize("kind", ["score", "validate"])
def test_every_flag_of_a_job_is_one_of_its_keywords(kind):
    """A flag that can be repeated is in the singular."""
    keyword_of_flag = {"file": "data", "analysis": "analyses"}
    keywords = parameters(getattr(riskspark, kind))

    for flag in typer.main.get_command(app).commands[kind].params:
        name = keyword_of_flag.get(flag.name, flag.name)
        assert name in keywords or (flag.multiple and f"{name}s" in keywords)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"path": "nowhere.csv"}, "both as a DataFrame and as nowhere.csv"),
        ({"table": "main.people"}, "both as a DataFrame and as main.people"),
        ({"reading": {"path": "nowhere.csv"}}, "both as a DataFrame"),
        ({"input": {"path": "nowhere.csv"}}, "both as a DataFrame"),
        ({"input": {}}, "Write `input` as keys with values"),
        ({"max_rejected": 0.5, "input": {"max_rejected": 1}}, "max_rejected is given twice"),
        ({"delta_jars": ["delta.jar"]}, "delta_jars"),
        ({"landmarks": 0, "measurements": {"path": "nowhere.csv", "data": PEOPLE}}, "both as a DataFrame"),
    ],
)
def test_an_option_that_cannot_go_with_a_dataframe_is_an_error(keys, message):
    with pytest.raises(RiskSparkError, match=message):
        fit(PEOPLE, COX, **keys)


def test_two_paths_for_the_input_are_an_error(tmp_path):
    with pytest.raises(RiskSparkError, match="keep one"):
        fit(tmp_path / "people.csv", COX, path="other.csv")


def test_the_keys_of_the_input_can_be_given_as_in_a_job_file(tmp_path):
    PEOPLE.rename(columns={"x": "X1"}).to_csv(tmp_path / "people.csv", index=False)

    from_keys = fit(
        None,
        COX,
        input={"path": tmp_path / "people.csv"},
        columns={"x": "X1"},
        encoding="cp1252",
        engine="local",
    )

    assert from_keys.coefficients.estimate.tolist() == fit(PEOPLE, COX).coefficients.estimate.tolist()


def test_a_key_that_asks_for_nothing_needs_no_folds():
    assert len(fit(PEOPLE, COX, quintiles=False, group_by=[]).coefficients)


def test_the_recorded_settings_have_a_version_and_only_the_keys_of_their_kind():
    settings = json.loads(score(PEOPLE, flat()).runs.settings.item())

    assert settings.pop("settings_version") == 1
    assert set(settings) == set(KINDS["score"].settings.model_fields)


@pytest.mark.parametrize(("keys", "folds"), [({}, 5), ({"folds": 2}, 2), ({"folds": 0}, 0)])
def test_screening_records_the_folds_that_it_used(keys, folds):
    exams = riskspark.simulate_exams(2_000, risk=0.05)

    results = riskspark.screening(exams, {"formula": "age"}, **keys)

    assert json.loads(results.runs.settings.item())["folds"] == folds


def test_one_path_may_be_given_twice(tmp_path):
    path = tmp_path / "people.csv"
    PEOPLE.to_csv(path, index=False)

    results = fit(path, COX, input={"path": str(path), "max_rejected": 0.5}, engine="local")

    assert results.runs.rows_scored.item() == 4


def test_an_empty_keyword_does_not_contradict_the_same_key_under_reading():
    """The command line always gives `columns`, which is empty without --column."""
    renamed = PEOPLE.rename(columns={"x": "X1"})

    results = fit(renamed, COX, columns={}, reading={"columns": {"x": "X1"}})

    assert results.coefficients.estimate.tolist() == fit(PEOPLE, COX).coefficients.estimate.tolist()


def test_a_keyword_that_the_release_took_and_that_asks_for_nothing_still_works():
    assert len(fit(PEOPLE, COX, job="fit", scenarios=None).coefficients)


@pytest.mark.parametrize(
    ("keys", "message"), [({"fold": 3}, "Did you mean 'folds'"), ({"trial": {}}, "a fit job cannot use trial")]
)
def test_a_keyword_that_a_fit_lacks_is_named(keys, message):
    with pytest.raises(RiskSparkError, match=message):
        fit(PEOPLE, COX, **keys)


@pytest.mark.parametrize("mistake", [lambda results: results, lambda results: results.models])
def test_a_fit_in_place_of_its_model_is_told_how_to_name_the_model(mistake):
    with pytest.raises(RiskSparkError, match=r"as in results\.models\['m'\]"):
        score(PEOPLE, mistake(fit(PEOPLE, COX)))


def test_a_class_in_place_of_its_instance_is_told_to_make_one():
    class Mine(riskspark.Model):
        pass

    with pytest.raises(RiskSparkError, match=r"give an instance, as in Mine\(\)"):
        score(PEOPLE, Mine)


def test_start_stop_rows_without_their_key_are_told_to_set_it():
    rows = PEOPLE.rename(columns={"follow_up": "stop"}).assign(start=0.0)

    with pytest.raises(RiskSparkError, match="set start_stop: true"):
        fit(rows, COX)


def test_a_formula_that_breaks_the_yaml_is_told_to_be_quoted(tmp_path):
    job_file = tmp_path / "job.yaml"
    job_file.write_text("job: fit\nmodels: {type: cox, formula: cut(x, [1, 2])}")

    with pytest.raises(RiskSparkError, match="quote a value"):
        riskspark.check(job_file)


def test_a_fit_that_loses_rows_to_missing_predictors_is_told_of_imputation():
    with pytest.raises(RiskSparkError, match="imputation: true"):
        fit(PEOPLE.assign(x=[0.5, None, 0, 1]), COX)
