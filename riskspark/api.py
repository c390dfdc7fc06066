"""The jobs as Python functions. Their keywords are the job file's keys; docs/job-file.md describes each."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from riskspark.core.errors import JobError
from riskspark.core.locations import input_keys
from riskspark.engine import is_spark_frame, open_store
from riskspark.engine.base import Frame
from riskspark.inputs.settings import Input
from riskspark.output.prune import Pruned, prune_output
from riskspark.output.runs import find_run
from riskspark.pipelines.job import Job
from riskspark.pipelines.job_file import load_job
from riskspark.pipelines.jobs import check_job, run_job
from riskspark.pipelines.reporting.stored import rebuild_page
from riskspark.pipelines.results import Check, Results
from riskspark.pipelines.run import Request
from riskspark.simulation.cohort import SCREENED, Truth, cohort_chunks
from riskspark.simulation.exams import RISK, registry_chunks
from riskspark.simulation.families import family_chunks

Horizons = float | str | Sequence[float | str]
Columns = Mapping[str, str | None]


def _request(kind: str, data: Any, engine: str | None, run_id: str | None, **given: Any) -> Request:
    keys = {name: value for name, value in given.items() if value is not None}
    source = {name: keys.pop(name) for name in Input.model_fields if name in keys}
    if not isinstance(reading := keys.pop("reading", {}), Mapping):
        raise JobError(f"Write `reading` as keys with values, as in {{encoding: cp1252}}, not {reading!r}.")
    source |= reading
    if isinstance(data, str | Path):
        source, data = input_keys(data) | source, None
    frames: dict[str, Any] = {}
    for name in (name for name in ("pedigrees", "measurements", "diagnoses", "deaths") if name in keys):
        if isinstance(table := keys[name], Mapping):
            keys[name], frames[name] = {k: v for k, v in table.items() if k != "data"}, table.get("data")
        elif isinstance(table, str | Path):
            keys[name] = input_keys(table)
        else:
            keys[name], frames[name] = {}, table
    job = Job.parse({"job": kind, "input": source, **keys})
    engine = engine or ("spark" if any(map(is_spark_frame, frames.values())) else None)
    return Request(job, Path.cwd(), engine, data, run_id, frames=frames)


def score(
    data: Any,
    models: Any,
    *,
    pedigrees: Any = None,
    horizons: Horizons | None = None,
    landmarks: Horizons | None = None,
    measurements: Any = None,
    columns: Columns | None = None,
    constants: Mapping[str, Any] | None = None,
    missing: Mapping[str, Any] | None = None,
    format: str | None = None,
    reading: Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
    limits: Sequence[Mapping[str, Any]] | None = None,
    end_of_follow_up: date | str | None = None,
    max_rejected: float | None = None,
    output: str | Path | None = None,
    report: str | Path | bool | None = None,
    min_cell_count: int | None = None,
    name: str | None = None,
    run_id: str | None = None,
    engine: str | None = None,
    delta_jars: Sequence[str | Path] | None = None,
) -> Results:
    """Each person's absolute risk, pure risk and cumulative hazard, by each model at each horizon.

    Args:
        data: a Spark or pandas DataFrame, a path, or a catalog table's name.
        models: one or a list of: "bcrat", a dict as in a job file, an instance of `riskspark.Model`.
        pedigrees: one row for each relative, in any form that `data` takes; or a dict as in a job file, with
            a DataFrame as its "data".
        horizons: years such as 5 (the default), an age such as "age:90", or "exit".
        landmarks: times to predict from, in years since entry or as "age:60". The job is done at each.
        measurements: repeated values of risk factors, in any form that `pedigrees` takes. Each landmark takes
            the latest by then.
        columns: our column names mapped to yours.
        missing: the codes that stand for a missing value in each column, as {"bmi": -99}.
        reading: the input's keys for how a file is written, as {"encoding": "cp1252", "date_order": "dmy"}.
        units: of columns that are not in years or probabilities, as {"follow_up": "months"}.
        limits: ranges for the run's numbers, and for their drift; see docs/scheduling.md.
        output: a folder, URI or catalog schema for the Delta tables. Without it nothing is written.
        report: where to write the HTML page, or False for none. By default it goes in an `output` folder.
        min_cell_count: hide counts below this in the page and the aggregate tables.
        engine: "spark" or "local". By default a DataFrame runs where it lives, and a path on Spark if
            that is installed.

    Returns:
        The tables `scores`, `rejected` and `runs`.

    Raises:
        RiskSparkError: if the job is wrong, or more than `max_rejected` (1%) of the rows are bad.
    """
    return run_job(_request("score", **locals()))


def validate(
    data: Any,
    models: Any,
    *,
    pedigrees: Any = None,
    horizons: Horizons | None = None,
    landmarks: Horizons | None = None,
    measurements: Any = None,
    unknown_cause: Mapping[str, Any] | None = None,
    seed: int | None = None,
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
    sampling: Mapping[str, Any] | None = None,
    report_ratio: str | None = None,
    columns: Columns | None = None,
    constants: Mapping[str, Any] | None = None,
    missing: Mapping[str, Any] | None = None,
    format: str | None = None,
    reading: Mapping[str, Any] | None = None,
    units: Mapping[str, str] | None = None,
    limits: Sequence[Mapping[str, Any]] | None = None,
    events: Mapping[str, Any] | None = None,
    end_of_follow_up: date | str | None = None,
    max_rejected: float | None = None,
    output: str | Path | None = None,
    report: str | Path | bool | None = None,
    min_cell_count: int | None = None,
    name: str | None = None,
    run_id: str | None = None,
    engine: str | None = None,
    delta_jars: Sequence[str | Path] | None = None,
) -> Results:
    """Score a cohort as `score` does, and judge each model by what happened.

    The data also needs `event`, and `exit_age`, `follow_up` or `exit_date`; a column `weight` is a sampling
    weight. The executors reduce it to sums and its events, and the driver turns those into the tables
    `calibration`, `metrics`, `coefficients` and `curves`.

    Args:
        horizons: the first one defines the deciles and risk groups. O and E cover all follow-up; AUC, accuracy
            and decisions are at each horizon in years.
        group_by: columns to report everything by, each with the heterogeneity of O/E between its groups.
        quintiles: also give O/E by quintile of risk.
        analyses: "all", or some of "calibration", "time_curves", "horizon_calibration", "discrimination",
            "accuracy", "decisions", "comparison" (the default ones), "age_specific" and "concentration".
        thresholds: the risks above which people are treated. By default the cut points of `risk_groups`.
        proportions: the shares of people for PCF, and of cases for PNF.
        costs: for expected cost, as {"false_negative": 50, "false_positive": 1}.
        sampling: the design behind the weights, as {"design": "survey", "strata": "region", "cluster": "psu"}.
        calibration_covariates: further terms of the joint regression, as {"bmi": "numeric", "site":
            "categorical"}.
        events: your codes, as {"censored": "alive", "disease": "cancer", "competing": ["dead"]}. An event whose
            code is under "unknown" has its cause imputed, by `unknown_cause` and `seed`.
    """
    return run_job(_request("validate", **locals()))


def fit(
    data: Any,
    models: Any,
    *,
    folds: int | None = None,
    seed: int | None = None,
    horizons: Horizons | None = None,
    sampling: Mapping[str, Any] | None = None,
    imputation: Mapping[str, Any] | bool | None = None,
    start_stop: bool | None = None,
    driver_budget_mb: float | None = None,
    run_id: str | None = None,
    engine: str | None = None,
    **keys: Any,
) -> Results:
    """Fit or recalibrate models. Each is then in the results' `models`, ready for `score` and `validate`.

    A regression runs on the driver if its rows, merged where they are alike, fit the budget. Otherwise each
    step is a pass over the executors, to the same answer.

    Args:
        models: one or a list of dicts, such as {"type": "cox", "formula": "bmi + C(site)"}; see
            docs/fitting.md.
        folds: cross-validate, with so many folds drawn by `seed` and id. `models` may then hold others to
            compare.
        horizons: also score the data. Without this or `folds`, `scores` is empty.
        imputation: True, or its keys, to impute missing values and pool the fits; see docs/imputation.md.
        start_stop: whether a person may have several rows, each for a span of time.
        driver_budget_mb: the megabytes of cells that may come to the driver; 512 by default.
        keys: any other keyword of `validate`. Those of its analyses need `folds`.

    Raises:
        RiskSparkError: also if a term is constant, is collinear, or separates the cases; it names the term.
    """
    given = {name: value for name, value in locals().items() if name != "keys"}
    return run_job(_request("fit", **given, **keys))


def screening(
    data: Any,
    models: Any,
    *,
    diagnoses: Any = None,
    deaths: Any = None,
    intervals: float | Sequence[float] | None = None,
    imputation: Mapping[str, Any] | bool | None = None,
    folds: int | None = None,
    run_id: str | None = None,
    engine: str | None = None,
    **keys: Any,
) -> Results:
    """Fit the risk at one screening exam, and project it over several rounds at each screening interval.

    Missing values are imputed, and the model is cross-validated. The driver holds a sample of the exams and the
    cases; the executors do the rest.

    Args:
        data: one row for each exam, or for several with a `count`; with `diagnoses`, dated exams.
        models: one or a list of dicts, such as {"formula": "age + C(interval) + dense"}.
        diagnoses, deaths: tables of dated events, in any form that `pedigrees` takes in `score`.
        intervals: the years between screens to compare; 1, 2 and 3 if the formula has `interval`.
        imputation: its keys, or False to reject the exams that lack a value.
        folds: 5 by default, and 0 for none.
        keys: any other key of docs/screening.md, such as `horizons`, `standard_population` or `output`.
    """
    given = {name: value for name, value in locals().items() if name != "keys"}
    return run_job(_request("screening", **given, **keys))


def plan(
    data: Any,
    models: Any,
    *,
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    treatments: Mapping[str, Mapping[str, Any]] | None = None,
    budget: Mapping[str, Any] | None = None,
    trial: Mapping[str, Any] | None = None,
    group_by: str | Sequence[str] | None = None,
    run_id: str | None = None,
    engine: str | None = None,
    **keys: Any,
) -> Results:
    """Plan prevention from a population's predicted risks. The data needs no outcomes; see docs/planning.md.

    Args:
        scenarios: by name, the factors to set, as {"lean": {"alcohol": 0, "bmi": {"at_most": 25}}}.
        treatments: by name, its `relative_risk` of the disease, and the other `outcomes` that it changes.
        budget: the `share` of people that it could treat, and the `assessment_cost` in treatments.
        trial: the `hazard_ratio` to detect, and the risk `thresholds` for entry.
        keys: any other keyword of `score`, but landmarks.
    """
    given = {name: value for name, value in locals().items() if name != "keys"}
    return run_job(_request("plan", **given, **keys))


def _from_file(
    job_file: str | Path, input: Any, output: str | Path | None, engine: str | None, run_id: str | None
) -> Request:
    is_location = isinstance(input, str | Path)
    job, text = load_job(Path(job_file), input if is_location else None, output)
    if input is not None and not is_location:
        job = job.model_copy(update={"input": job.input.model_copy(update={"path": None, "table": None})})
    return Request(job, Path(job_file).absolute().parent, engine, None if is_location else input, run_id, text)


def run(
    job_file: str | Path,
    *,
    input: Any = None,
    output: str | Path | None = None,
    engine: str | None = None,
    run_id: str | None = None,
) -> Results:
    """Run a job file. `input` (a path, table name or DataFrame) and `output` replace the file's own."""
    request = _from_file(job_file, input, output, engine, run_id)
    if request.job.output is None:
        raise JobError("The job has nowhere to write: add `output` to the job file, or give --output.")
    return run_job(request)


def check(job_file: str | Path, *, input: Any = None, engine: str | None = None) -> Check:
    """Check a job file and every row of its input, and write nothing. A wrong job raises, as in `run`."""
    return check_job(_from_file(job_file, input, None, engine, None))


def read_table(
    output: str | Path, table: str, *, run_id: str | None = None, engine: str | None = None
) -> Frame:
    """One table of the latest complete run in an output, or of the run named.

    Returns pandas; or a Spark DataFrame with `engine="spark"`, the default for a catalog schema.
    """
    store = open_store(output, engine)
    return store.frame(table, find_run(store, table, run_id))


def prune(
    output: str | Path,
    keep: int,
    *,
    abandoned_after_hours: float = 24.0,
    dry_run: bool = False,
    engine: str | None = None,
) -> Pruned:
    """Remove all but the latest `keep` complete runs of each job in an output, and those that never finished.

    Returns:
        The run ids, as `old`, `abandoned` and `kept`.
    """
    return prune_output(open_store(output, engine), keep, abandoned_after_hours, dry_run)


def write_report(
    results: Results | str | Path,
    path: str | Path | None = None,
    *,
    run_id: str | None = None,
    ratio: str | None = None,
) -> Path:
    """Write a run's HTML page, from its `Results` or from the tables in an output. Returns where it went.

    Args:
        path: the file, or a folder for it. By default `reports/RUN_ID.html` in the output, if that is a folder.
        run_id: in an output, the run to report. By default the latest complete validation, or else scoring.
        ratio: "O/E" or "E/O". By default the job's `report_ratio`.
    """
    return rebuild_page(results, path, run_id, ratio)


def simulate_cohort(rows: int, *, seed: int = 1, calibrated: bool = False) -> pd.DataFrame:
    """A simulated screening cohort with BCRAT's columns. With `calibrated`, BCRAT is the true model."""
    return pa.concat_tables(cohort_chunks(rows, seed, Truth() if calibrated else SCREENED)).to_pandas()


def simulate_families(rows: int, *, seed: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A simulated screening cohort and its pedigrees, by gene dropping under Tyrer-Cuzick."""
    cohort, pedigrees = (
        pa.concat_tables(parts).to_pandas() for parts in zip(*family_chunks(rows, seed), strict=True)
    )
    return cohort, pedigrees


def simulate_exams(rows: int, *, seed: int = 1, risk: float = RISK) -> pd.DataFrame:
    """A simulated table of screening exams with missing values. `risk` sets how common the outcome is."""
    return pa.concat_tables(it.rounds for it in registry_chunks(rows, seed, risk)).to_pandas()


def risk_column(
    data: Any,
    model: Any,
    horizon: float | str = 5,
    *,
    columns: Columns | None = None,
    constants: Mapping[str, Any] | None = None,
) -> Any:
    """One model's risks as a pandas UDF: a struct column for `withColumn` on the Spark DataFrame `data`.

    Its fields are those of `scores` about risk, and `reason`. A bad row has null risks and says
    why in `reason`. No id is needed, and none is checked.
    """
    if not is_spark_frame(data):
        raise JobError("risk_column needs a Spark DataFrame; for pandas, use riskspark.score.")
    from riskspark.pipelines.cohort.column import risks_as_column

    keys = {"models": [model], "horizons": [horizon], "columns": columns, "constants": constants}
    return risks_as_column(_request("score", data, None, None, **keys))
