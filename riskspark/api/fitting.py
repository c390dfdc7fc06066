"""The jobs that fit their models. Their keywords are the job file's keys."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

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


@takes_any_job_key("fit")
@describes_keys_of("fit")
def fit(
    data: Data,
    models: Any,
    *,
    folds: int | None = None,
    horizons: Horizons | None = None,
    imputation: Keys | bool | None = None,
    start_stop: bool | None = None,
    driver_budget_mb: float | None = None,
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
    """Fit or recalibrate models, such as `{"type": "cox", "formula": "bmi + C(site)"}`.

    The data is scored only if `horizons` or `folds` is given. The keywords that choose the analyses of a
    validation need `folds`.

    Returns:
        The table `coefficients`, and in `models` each fitted model, ready for `score` and `validate`. With
        `folds`, the other tables are those of a validation of the out-of-fold risks.

    Raises:
        RiskSparkError: if the job or too many rows are wrong; or if a term is constant, is collinear or
            separates
            the cases, in which case it names the term.
    """
    keys = {
        "models": models,
        "folds": folds,
        "horizons": horizons,
        "imputation": imputation,
        "start_stop": start_stop,
        "driver_budget_mb": driver_budget_mb,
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
    return run_job(request_from_call("fit", data, keys, engine, run_id))


@takes_any_job_key("screening")
@describes_keys_of("screening")
def screening(
    data: Data,
    models: Any,
    *,
    diagnoses: RelatedTable | None = None,
    deaths: RelatedTable | None = None,
    records: Keys | None = None,
    horizons: Horizons | None = None,
    intervals: float | Sequence[float] | None = None,
    imputation: Keys | bool | None = None,
    folds: int | None = None,
    seed: int | None = None,
    hold: Keys | None = None,
    standard_population: str | Path | pd.DataFrame | None = None,
    group_by: str | Sequence[str] | None = None,
    age_bands: Sequence[float] | None = None,
    sampling: Keys | None = None,
    report_ratio: str | None = None,
    columns: Columns | None = None,
    constants: Keys | None = None,
    missing: Keys | None = None,
    values: Keys | None = None,
    format: str | None = None,
    reading: Keys | None = None,
    units: Mapping[str, str] | None = None,
    end_of_follow_up: date | str | None = None,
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
    """Fit the risk at one screening exam, and project it over several rounds at each screening interval.

    The data has one row for each exam, or for several with a `count`. Missing values are imputed, and the model
    is cross-validated. The driver holds a sample of the exams and the cases; the executors do the rest.

    Returns:
        The tables of `validate`, and `exams`.

    Raises:
        RiskSparkError: if the job is wrong, or more than `max_rejected` of the rows are bad.
    """
    keys = {
        "models": models,
        "diagnoses": diagnoses,
        "deaths": deaths,
        "records": records,
        "horizons": horizons,
        "intervals": intervals,
        "imputation": imputation,
        "folds": folds,
        "seed": seed,
        "hold": hold,
        "standard_population": standard_population,
        "group_by": group_by,
        "age_bands": age_bands,
        "sampling": sampling,
        "report_ratio": report_ratio,
        "columns": columns,
        "constants": constants,
        "missing": missing,
        "values": values,
        "format": format,
        "reading": reading,
        "units": units,
        "end_of_follow_up": end_of_follow_up,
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
    return run_job(request_from_call("screening", data, keys, engine, run_id))
