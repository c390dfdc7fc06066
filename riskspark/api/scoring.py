"""The jobs that take their models as given. Their keywords are the job file's keys."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from riskspark.api.arguments import (
    Columns,
    Data,
    Horizons,
    Keys,
    RelatedTable,
    request_from_call,
    takes_any_job_key,
)
from riskspark.api.docstrings import describes_keys_of
from riskspark.pipelines.results import Results
from riskspark.pipelines.runner import run_job


@describes_keys_of("score")
def score(
    data: Data,
    models: Any,
    *,
    horizons: Horizons | None = None,
    pedigrees: RelatedTable | None = None,
    landmarks: Horizons | None = None,
    measurements: RelatedTable | None = None,
    columns: Columns | None = None,
    constants: Keys | None = None,
    missing: Keys | None = None,
    values: Keys | None = None,
    format: str | None = None,
    reading: Keys | None = None,
    units: Mapping[str, str] | None = None,
    end_of_follow_up: date | str | None = None,
    keep_zero_follow_up: bool | None = None,
    max_rejected: float | None = None,
    exact_values: str | Sequence[str] | None = None,
    limits: Sequence[Keys] | None = None,
    output: str | Path | None = None,
    report: str | Path | bool | None = None,
    min_cell_count: int | None = None,
    name: str | None = None,
    delta_jars: Sequence[str | Path] | None = None,
    run_id: str | None = None,
    engine: str | None = None,
) -> Results:
    """Compute each person's absolute risk, pure risk and cumulative hazard, by each model at each horizon.

    Returns:
        The tables `scores`, `rejected` and `runs`.

    Raises:
        RiskSparkError: if the job is wrong, or more than `max_rejected` of the rows are bad.
    """
    keys = {
        "models": models,
        "horizons": horizons,
        "pedigrees": pedigrees,
        "landmarks": landmarks,
        "measurements": measurements,
        "columns": columns,
        "constants": constants,
        "missing": missing,
        "values": values,
        "format": format,
        "reading": reading,
        "units": units,
        "end_of_follow_up": end_of_follow_up,
        "keep_zero_follow_up": keep_zero_follow_up,
        "max_rejected": max_rejected,
        "exact_values": exact_values,
        "limits": limits,
        "output": output,
        "report": report,
        "min_cell_count": min_cell_count,
        "name": name,
        "delta_jars": delta_jars,
    }
    return run_job(request_from_call("score", data, keys, engine, run_id))


@describes_keys_of("validate")
def validate(
    data: Data,
    models: Any,
    *,
    horizons: Horizons | None = None,
    group_by: str | Sequence[str] | None = None,
    risk_groups: Sequence[float] | None = None,
    age_bands: Sequence[float] | None = None,
    quintiles: bool | None = None,
    methods: Sequence[str] | None = None,
    calibration_covariates: Mapping[str, str] | None = None,
    analyses: str | Sequence[str] | None = None,
    thresholds: float | Sequence[float] | None = None,
    proportions: float | Sequence[float] | None = None,
    costs: Mapping[str, float] | None = None,
    sampling: Keys | None = None,
    censoring: Keys | None = None,
    report_ratio: str | None = None,
    events: Keys | None = None,
    unknown_cause: Keys | None = None,
    seed: int | None = None,
    pedigrees: RelatedTable | None = None,
    landmarks: Horizons | None = None,
    measurements: RelatedTable | None = None,
    columns: Columns | None = None,
    constants: Keys | None = None,
    missing: Keys | None = None,
    values: Keys | None = None,
    format: str | None = None,
    reading: Keys | None = None,
    units: Mapping[str, str] | None = None,
    end_of_follow_up: date | str | None = None,
    keep_zero_follow_up: bool | None = None,
    max_rejected: float | None = None,
    exact_values: str | Sequence[str] | None = None,
    limits: Sequence[Keys] | None = None,
    output: str | Path | None = None,
    report: str | Path | bool | None = None,
    min_cell_count: int | None = None,
    name: str | None = None,
    delta_jars: Sequence[str | Path] | None = None,
    run_id: str | None = None,
    engine: str | None = None,
) -> Results:
    """Score a cohort as `score` does, and judge each model by what happened.

    The data also needs `event`, and `exit_age`, `follow_up` or `exit_date`; a column `weight` is a sampling
    weight. The first horizon defines the deciles and the risk groups. Observed and expected counts cover all
    follow-up; AUC, accuracy and decisions are at each horizon in years.

    Returns:
        The tables of `score`, and `calibration`, `metrics`, `coefficients` and `curves`.

    Raises:
        RiskSparkError: if the job is wrong, or more than `max_rejected` of the rows are bad.
    """
    keys = {
        "models": models,
        "horizons": horizons,
        "group_by": group_by,
        "risk_groups": risk_groups,
        "age_bands": age_bands,
        "quintiles": quintiles,
        "methods": methods,
        "calibration_covariates": calibration_covariates,
        "analyses": analyses,
        "thresholds": thresholds,
        "proportions": proportions,
        "costs": costs,
        "sampling": sampling,
        "censoring": censoring,
        "report_ratio": report_ratio,
        "events": events,
        "unknown_cause": unknown_cause,
        "seed": seed,
        "pedigrees": pedigrees,
        "landmarks": landmarks,
        "measurements": measurements,
        "columns": columns,
        "constants": constants,
        "missing": missing,
        "values": values,
        "format": format,
        "reading": reading,
        "units": units,
        "end_of_follow_up": end_of_follow_up,
        "keep_zero_follow_up": keep_zero_follow_up,
        "max_rejected": max_rejected,
        "exact_values": exact_values,
        "limits": limits,
        "output": output,
        "report": report,
        "min_cell_count": min_cell_count,
        "name": name,
        "delta_jars": delta_jars,
    }
    return run_job(request_from_call("validate", data, keys, engine, run_id))


@takes_any_job_key("plan")
@describes_keys_of("plan")
def plan(
    data: Data,
    models: Any,
    *,
    scenarios: Mapping[str, Keys] | None = None,
    treatments: Mapping[str, Keys] | None = None,
    budget: Keys | None = None,
    trial: Keys | None = None,
    group_by: str | Sequence[str] | None = None,
    horizons: Horizons | None = None,
    sampling: Keys | None = None,
    pedigrees: RelatedTable | None = None,
    columns: Columns | None = None,
    constants: Keys | None = None,
    missing: Keys | None = None,
    values: Keys | None = None,
    format: str | None = None,
    reading: Keys | None = None,
    units: Mapping[str, str] | None = None,
    end_of_follow_up: date | str | None = None,
    keep_zero_follow_up: bool | None = None,
    max_rejected: float | None = None,
    exact_values: str | Sequence[str] | None = None,
    limits: Sequence[Keys] | None = None,
    output: str | Path | None = None,
    report: str | Path | bool | None = None,
    min_cell_count: int | None = None,
    name: str | None = None,
    delta_jars: Sequence[str | Path] | None = None,
    input: Keys | None = None,
    path: str | Path | None = None,
    table: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    skip_rows: int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    value_labels: bool | None = None,
    run_id: str | None = None,
    engine: str | None = None,
) -> Results:
    """Plan prevention from a population's predicted risks. The data needs no outcomes.

    A column `weight` says how many people each row stands for.

    Returns:
        The tables `scores`, `rejected`, `metrics`, `curves` and `runs`.

    Raises:
        RiskSparkError: if the job is wrong, or more than `max_rejected` of the rows are bad.
    """
    keys = {
        "models": models,
        "scenarios": scenarios,
        "treatments": treatments,
        "budget": budget,
        "trial": trial,
        "group_by": group_by,
        "horizons": horizons,
        "sampling": sampling,
        "pedigrees": pedigrees,
        "columns": columns,
        "constants": constants,
        "missing": missing,
        "values": values,
        "format": format,
        "reading": reading,
        "units": units,
        "end_of_follow_up": end_of_follow_up,
        "keep_zero_follow_up": keep_zero_follow_up,
        "max_rejected": max_rejected,
        "exact_values": exact_values,
        "limits": limits,
        "output": output,
        "report": report,
        "min_cell_count": min_cell_count,
        "name": name,
        "delta_jars": delta_jars,
        "input": input,
        "path": path,
        "table": table,
        "encoding": encoding,
        "delimiter": delimiter,
        "skip_rows": skip_rows,
        "decimal": decimal,
        "date_order": date_order,
        "sheet": sheet,
        "value_labels": value_labels,
    }
    return run_job(request_from_call("plan", data, keys, engine, run_id))
