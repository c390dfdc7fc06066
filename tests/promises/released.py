"""The jobs whose results are frozen, and the form in which their results are kept.

This file uses the public interface alone, so that `freeze.py` can run it on a released version and the tests
can run it on this one.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import typer.main

import riskspark
from riskspark.cli import app

ROOT = Path(__file__).resolve().parents[2]
FROZEN = Path(__file__).parent / "release-1"
FIXTURES = ROOT / "tests" / "fixtures"

AGGREGATE_TABLES = ("calibration", "metrics", "coefficients", "curves")
PER_PERSON_TABLES = ("scores", "rejected")
PER_PERSON_ORDER = ["person_id", "exam_id", "model", "horizon", "scenario", "landmark", "row"]
PER_PERSON_ROWS_KEPT = 400

EXAMPLE_JOBS = (
    "compare-models",
    "fit-cox",
    "landmarks",
    "plan-prevention",
    "registry-export",
    "score-bcrat",
    "score-family",
    "screening-intervals",
    "spanish-study",
    "unknown-cause",
    "update-with-marker",
    "validate-bcrat",
)

RATES = {"start_age": [40, 60], "end_age": [60, 95], "hazard": [0.004, 0.01], "competing_hazard": [0.01, 0.03]}
RATES_MODEL = {"name": "table", "type": "rates", "rates": RATES, "coefficients": {"x": 0.6}}


def cohort(*further_columns):
    """Return the simulated cohort of the fixtures, with any of the columns a, b, weight and psu."""
    people = pd.read_csv(FIXTURES / "cohort.csv")
    further = pd.read_csv(FIXTURES / "risks.csv")[["person_id", *further_columns]]
    return people.merge(further)


def small_cohort():
    """Return 300 people, few enough that a saved Cox baseline is a small file."""
    return cohort().drop(columns="potential_follow_up")[:300]


def fit_cohort_models(**keys):
    """Fit every type of model that a cohort can give, by each of its methods."""
    people = small_cohort()
    formula = "C(sex) + spline(bmi, df=2) + x:cut(attained_age, [65])"
    literature = {"type": "relative_risks", "formula": "x", "coefficients": {"x": {"estimate": 0.5, "se": 0.1}}}
    recalibrated = {"type": "recalibrated", "model": RATES_MODEL}
    updated = {"type": "updated", "model": RATES_MODEL, "markers": "bmi"}
    models = {
        "cox": {"type": "cox", "formula": formula, "risk_intervals": True},
        "cox-on-registry": {"type": "cox", "formula": "x", "rates": RATES, "risk_intervals": True},
        "piecewise": {"type": "piecewise", "formula": "x", "strata": "sex", "time_scale": "follow_up"},
        "fine-gray": {"type": "fine_gray", "formula": "log(bmi) + x", "risk_intervals": True},
        "relative-risks": {**literature, "rates": RATES},
        "relative-risks-by-reference": {**literature, "rates": RATES, "reference": people[["x"]][:20]},
        "scaled": recalibrated,
        "scaled-to-registry": {**recalibrated, "rates": RATES},
        "attributable": {**recalibrated, "method": "attributable_risk", "rates": RATES},
        "logistic": {**recalibrated, "method": "logistic"},
        "offset": updated,
        "joint": {**updated, "method": "joint", "given": "x"},
        "separate": {**updated, "method": "separate", "given": "x"},
        "independent": {**updated, "method": "independent"},
        "shrinkage": {**updated, "method": "shrinkage"},
    }
    entries = [{"name": name, **entry} for name, entry in models.items()]
    return riskspark.fit(people, entries, engine="local", **keys)


def fit_case_control(**keys):
    """Fit a case-control study in which everyone without the disease is a control."""
    people = small_cohort().drop(columns="follow_up")
    people["event"] = (people["event"] == 1).astype(int)
    model = {"name": "case-control", "type": "case_control", "formula": "x + sex", "rates": RATES}
    return riskspark.fit(people, {**model, "risk_intervals": True}, engine="local", **keys)


def fit_with_imputation(**keys):
    """Fit a Cox model to a cohort in which every seventh BMI is missing."""
    people = small_cohort()
    people.loc[::7, "bmi"] = np.nan
    model = {"name": "imputed", "type": "cox", "formula": "x + bmi"}
    return riskspark.fit(people, model, imputation={"sets": 3, "sweeps": 3}, engine="local", **keys)


def validate_survey(**keys):
    """Run every analysis on a clustered survey, for a model of hazards and one of risks alone."""
    models = [RATES_MODEL, {"name": "a", "type": "precomputed", "risk": {5: "a"}}]
    sampling = {"design": "survey", "strata": "sex", "cluster": "psu"}
    people = cohort("a", "weight", "psu")
    return riskspark.validate(
        people, models, analyses="all", group_by="sex", sampling=sampling, engine="local", **keys
    )


def validate_with_hidden_counts(**keys):
    """Validate by site, with small counts hidden and two rows rejected."""
    people = cohort()
    people.loc[[3, 4], "x"] = np.nan
    return riskspark.validate(people, RATES_MODEL, group_by="site", min_cell_count=5, engine="local", **keys)


PYTHON_JOBS = {
    "fit-cohort-models": fit_cohort_models,
    "fit-case-control": fit_case_control,
    "fit-with-imputation": fit_with_imputation,
    "validate-survey": validate_survey,
    "validate-with-hidden-counts": validate_with_hidden_counts,
}


def run_job(name, output):
    """Run an example job of conf/, or one of the Python jobs above, on the local engine."""
    if name in PYTHON_JOBS:
        return PYTHON_JOBS[name]()
    return riskspark.run(ROOT / "conf" / f"{name}.yaml", output=output, engine="local")


def evenly_spaced_rows(table):
    """Sort a per-person table, and keep some hundreds of its rows."""
    order = [column for column in PER_PERSON_ORDER if column in table]
    step = max(len(table) // PER_PERSON_ROWS_KEPT, 1)
    return table.sort_values(order, ignore_index=True)[::step].reset_index(drop=True)


def frozen_tables(results):
    """Return a run's tables as they are kept: aggregate tables whole, and per-person tables in part."""
    tables = {name: getattr(results, name) for name in AGGREGATE_TABLES if hasattr(results, name)}
    for name in PER_PERSON_TABLES:
        tables[name] = evenly_spaced_rows(getattr(results, name).drop(columns="source", errors="ignore"))
    return {name: table.drop(columns="run_id") for name, table in tables.items() if len(table)}


def frozen_record(results):
    """Return a run's counts and notes, and the totals that stand for the scores that are not kept."""
    run = results.runs.iloc[0]
    counts = ("rows_in", "rows_scored", "rows_rejected", "rows_not_eligible", "passes")
    totals = results.scores.select_dtypes("number").sum()
    return {
        **{name: int(run[name]) for name in counts},
        "notes": results.notes,
        "settings_keys": sorted(json.loads(run["settings"])),
        "score_rows": len(results.scores),
        "score_totals": {column: float(total) for column, total in totals.items()},
    }


def parameters_of(function):
    """Return each parameter's kind and default, by name and in order."""
    return {
        name: {
            "kind": parameter.kind.name,
            "default": "required" if parameter.default is parameter.empty else repr(parameter.default),
        }
        for name, parameter in inspect.signature(function).parameters.items()
    }


def public_signatures():
    """Return the parameters of every public function and method. A property or attribute has None."""
    signatures = {}
    for name in riskspark.__all__:
        value = getattr(riskspark, name)
        if inspect.isfunction(value):
            signatures[name] = parameters_of(value)
        elif inspect.isclass(value):
            for member_name, member in inspect.getmembers(value):
                if not member_name.startswith("_"):
                    is_method = inspect.isfunction(member)
                    signatures[f"{name}.{member_name}"] = parameters_of(member) if is_method else None
    for name in riskspark.figures.__all__:
        signatures[f"figures.{name}"] = parameters_of(getattr(riskspark.figures, name))
    signatures["Hazards"] = parameters_of(riskspark.Hazards)
    signatures["LimitError"] = parameters_of(riskspark.LimitError)
    return signatures


def command_flags(command=None, prefix="riskspark"):
    """Return the arguments and flags of every command, each with whether it is required."""
    command = command or typer.main.get_command(app)
    flags = {prefix: {parameter.opts[0]: parameter.required for parameter in command.params}}
    for name, subcommand in getattr(command, "commands", {}).items():
        flags |= command_flags(subcommand, f"{prefix} {name}")
    return flags
